import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Identity, readOpenPgpKey } from "../../src/client/index.js";
import { armored, withCertifications } from "../support/certified-key.js";
import { hex, tempFile } from "../support/files.js";
import { pgpKey, useGpg } from "../support/pgp.js";
import { CLI, eventually, person, start } from "../support/processes.js";
import { useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const stored = async (name) => hex((await server.client().get(name, "pki")).content);

async function owner() {
  const { identity, exported } = await pgpKey();
  const { name } = await server.provision(undefined, identity);
  const densys = person(server);
  await densys(["import", name], identity.export());
  return { densys, name, exported, large: withCertifications(exported, 400_000) };
}

test("a script is told of both ways to make a certified key fit", async () => {
  const { densys, name, exported, large } = await owner();
  const refused = await densys.try(["put", name, "pki"], large);
  expect(refused.code).toBe(1);
  expect(refused.stderr).toMatch(/--export-options export-minimal.*--drop-certifications/);
  await densys(["put", name, "pki", "--drop-certifications"], armored(large));
  expect(await stored(name)).toBe(hex(exported));
  expect((await densys.try(["put", name, "pki", "/dev/zero"])).stderr).toContain("export-minimal");
});

describeWith(["script"], "on a terminal", () => {
  test("put asks before it drops certifications, also when the key comes by pipe", async () => {
    const { densys, name, exported, large } = await owner();
    const line = `cat '${tempFile(large)}' | '${CLI.join("' '")}' put ${name} pki`;
    for (const [answer, code] of [
      ["n", 1],
      ["y", 0],
    ]) {
      const running = start(["script", "-qec", line, "/dev/null"], {
        env: densys.env,
        input: null,
      });
      await eventually(() => expect(running.stdout).toContain("[y/N]"));
      running.child.stdin.write(`${answer}\r`);
      expect((await running.ended).code).toBe(code);
    }
    expect(await stored(name)).toBe(hex(exported));
  });
});

describeWith(["gpg"], "gpg's revocation certificate", () => {
  const newGpg = useGpg();

  async function published() {
    const [gpg, densys] = [newGpg(), person(server)];
    const fingerprint = await gpg.generate("Carol <carol@example.org>");
    const { bytes: exported } = await gpg(["--export"]);
    const { name } = await server.provision(undefined, readOpenPgpKey(exported).key);
    await densys(["import", name], (await gpg(["--export-secret-keys"])).bytes);
    await densys(["put", name, "pki"], exported);
    const certificate = join(gpg.home, "openpgp-revocs.d", `${fingerprint}.rev`);
    return { gpg, densys, name, exported, certificate };
  }

  test("revokes a locked name's key from a machine without secrets", async () => {
    const { densys, name, exported, certificate } = await published();
    const [stranger, peer] = [person(server), newGpg()];
    await densys(["lock", name]);
    expect((await stranger.try(["get", name, "pki", "--revocation"])).code).toBe(3);
    await stranger(["put", name, "pki", certificate]);

    expect((await stranger(["resolve", name])).stdout).toMatch(/status +revoked/);
    expect((await stranger.json(["resolve", name])).files.pki.revoked).toBe(true);
    expect(await stranger.json(["get", name, "pki"])).toMatchObject({
      verified: true,
      revoked: true,
    });
    const piped = await stranger(["get", name, "pki", "--verified"]);
    expect(hex(piped.bytes)).toBe(hex(exported));
    const [, advice] = /revoked.*densys (.*) \| gpg --import/.exec(piped.stderr);
    await peer(["--import"], piped.bytes);
    await peer(["--import"], (await stranger(advice.split(" "))).bytes);
    expect((await peer(["--list-keys", "--with-colons"])).stdout).toContain("pub:r:");
    expect((await densys(["rotate", name])).stderr).toContain("keeps its revocation");
  });

  test("gets through inside a key that is too large to publish", async () => {
    const { gpg, densys, name, certificate } = await published();
    await gpg(["--import"], readFileSync(certificate, "utf8").replace(":-----", "-----"));
    const large = withCertifications((await gpg(["--export"])).bytes, 5000);
    expect((await densys(["put", name, "pki"], large)).stderr).toContain("export-minimal");
    expect((await server.client().get(name, "pki")).revoked).toBe(true);
  });

  test("is taken by the library's put", async () => {
    const { name, certificate } = await published();
    await server.client().put(name, "pki", readFileSync(certificate), Identity.generate());
    expect((await server.client().resolve(name)).files.pki.revoked).toBe(true);
  });

  test("is not replaced by a rotation", async () => {
    const { densys, name } = await published();
    expect((await densys(["rotate", name])).stderr).toContain("does not revoke the OpenPGP key");
  });
});
