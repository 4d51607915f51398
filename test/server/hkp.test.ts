import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readOpenPgpKey } from "../../src/client/index.js";
import { concat, fixture, hex } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey, useGpg } from "../support/pgp.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const lookup = (op, search) =>
  server.fetch(`/pks/lookup?${new URLSearchParams({ op, search, options: "mr" })}`);
const fetched = async (search) =>
  hex(readOpenPgpKey(Buffer.from(await (await lookup("get", search)).text())).content);

async function publish(name, file) {
  const { key, fingerprint } = readOpenPgpKey(file);
  await server.provision(name, key);
  expect((await rest(server.url).put(name, "pki", file)).status).toBe(202);
  return fingerprint;
}

test("the key comes without the bytes behind it, and a stranger's old copy never hides a revocation", async () => {
  const fingerprint = await publish("early copy", fixture("pki/tail-text.gpg"));
  expect(await fetched(`0x${fingerprint.toLowerCase()}`)).toBe(hex(fixture("pki/alice.gpg")));
  await publish("owner", fixture("pki/revoked.gpg"));
  await publish("late copy", fixture("pki/revocation-stripped.gpg"));
  for (const id of [fingerprint, fingerprint.slice(-16)])
    expect(await fetched(`0x${id}`)).toBe(hex(fixture("pki/revoked.gpg")));
  expect(await (await lookup("index", "OWNER")).text()).toMatch(
    new RegExp(`^info:1:1\npub:${fingerprint}:22:255:\\d+:\\d*:r`),
  );
});

test("a version 6 key goes only to those who ask by its fingerprint", async () => {
  const fingerprint = await publish("six", fixture("pki/v6.gpg"));
  expect(await fetched(`0x${fingerprint}`)).toBe(hex(fixture("pki/v6.gpg")));
  for (const search of ["six", `0x${fingerprint.slice(0, 16)}`])
    expect((await lookup("get", search)).status).toBe(404);
});

test("user IDs stay inside their field, and a name cannot pose as a fingerprint", async () => {
  const name = `0x${"a".repeat(40)}`;
  await publish(name, (await pgpKey()).exported);
  expect((await lookup("get", name)).status).toBe(404);
  await publish(
    "tricky",
    concat((await pgpKey(undefined, [{ name: "é:%\npub:X" }])).exported, [0xb4, 3], "Eve"),
  );
  expect((await (await lookup("index", "tricky")).text()).split("\n").slice(2)).toEqual([
    expect.stringMatching(/^uid:%C3%A9%3A%25%0Apub%3AX:\d+::$/),
    "",
  ]);
});

test("nothing lists names, and nothing can be added", async () => {
  const searches = [
    ["index", "own"],
    ["index", "%"],
    ["index", "*"],
    ["get", "0x27DDA705"],
    ["index", ""],
    ["stats", "x"],
  ];
  expect(await Promise.all(searches.map(async (query) => (await lookup(...query)).status))).toEqual(
    [404, 404, 404, 404, 400, 400],
  );
  expect((await server.fetch("/pks/add", { method: "POST", body: "keytext=" })).status).toBe(405);
});

describeWith(["gpg", "dirmngr"], "gpg", () => {
  const newGpg = useGpg();
  function newReader() {
    const reader = newGpg();
    // Keeps dirmngr from looking for Tor or asking DNS.
    writeFileSync(join(reader.home, "dirmngr.conf"), "no-use-tor\nstandard-resolver\n");
    writeFileSync(join(reader.home, "gpg.conf"), `keyserver hkp://127.0.0.1:${server.port}\n`);
    return reader;
  }

  test("receives, refreshes and searches", async () => {
    const [owner, reader, name] = [newGpg(), newReader(), `Þóra+${uniqueName()} @example.org`];
    const fingerprint = await owner.generate("Thora");
    await publish(name, (await owner(["--export"])).bytes);
    await reader(["--recv-keys", fingerprint]);
    expect((await newReader()(["--recv-keys", fingerprint.slice(-16)])).stderr).toContain(
      "imported: 1",
    );

    await owner(["--quick-add-uid", fingerprint, "Second Address"]);
    expect(
      (await rest(server.url).put(name, "pki", (await owner(["--export"])).bytes)).status,
    ).toBe(202);
    await reader(["--refresh-keys"]);
    expect((await reader(["--list-keys"])).stdout).toContain("Second Address");
    expect((await reader(["--with-colons", "--search-keys", name])).stdout).toContain(
      `pub:${fingerprint}:`,
    );
  });
});
