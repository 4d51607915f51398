import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { repoPath, tempDir, tempFile } from "../support/files.js";
import { makeCertificate, useNetwork } from "../support/network.js";
import { useGpg } from "../support/pgp.js";
import { CLI, spawnServer, succeed } from "../support/processes.js";
import { createDatabase, INVITE } from "../support/server.js";
import { describeWith, PYTHON } from "../support/tools.js";

describeWith(
  ["namespaces", "python", "gpg", "curl", "openssl"],
  "the published protocol, over https from another host",
  () => {
    const [URL, FIRST, SECOND] = ["https://[2001:db8::1]", "2001:db8::a", "2001:db8::b"];
    const [connect, newGpg] = [useNetwork(), useGpg()];
    let onDevice;
    let server;
    let seed;

    beforeAll(async () => {
      const hosts = await connect("2001:db8::1", FIRST);
      await hosts.device.ip(`address add ${SECOND}/64 dev cable nodad`);
      const { cert, key } = await makeCertificate("densys", ["2001:db8::1"]);
      server = await spawnServer(
        {
          DATABASE_URL: await createDatabase(),
          DENSYS_HOST: "::",
          DENSYS_PORT: "443",
          DENSYS_TLS_CERT: cert,
          DENSYS_TLS_KEY: key,
          DENSYS_INVITE_TOKEN: INVITE,
        },
        { command: [...hosts.server.inside, ...CLI] },
      );
      const env = { CURL_CA_BUNDLE: cert, REQUESTS_CA_BUNDLE: cert };
      onDevice = async (...command) =>
        (await succeed([...hosts.device.inside, ...command], { env })).stdout.trim();
    });
    afterAll(() => server?.stop());

    const python = (step, secret, ...rest) =>
      onDevice(PYTHON, repoPath("test/server/published.py"), step, URL, secret, ...rest);
    const status = (...args) =>
      onDevice("curl", "-s", "-o", "/dev/null", "-w", "%{http_code}", ...args);
    const provision = (name, key) =>
      status(
        "--json",
        JSON.stringify({
          name,
          key: Buffer.from(key, "hex").toString("base64"),
          inviteToken: INVITE,
        }),
        `${URL}/densys.v1.PhonebookService/Provision`,
      );

    test("a PyNaCl key gets a name, and a box sealed to it opens", async () => {
      const generate =
        "from nacl.signing import SigningKey as K; k = K.generate(); print(k.encode().hex(), k.verify_key.encode().hex())";
      const [secret, key] = (await onDevice(PYTHON, "-c", generate)).split(" ");
      seed = secret;
      expect(await provision("funштraße", key)).toBe("200");
      expect(await python("sealed_box", seed)).toBe("meet at noon");
    });

    test("a second key is added under another letter case", async () => {
      expect(await python("second_key", seed)).toBe("202 True 64");
    });

    test("gua is set from the address itself, and from no other", async () => {
      for (const [source, other] of [
        [FIRST, SECOND],
        [SECOND, FIRST],
      ]) {
        expect(await python("address", seed, source, other)).toBe("403");
        expect(await python("address", seed, source, source)).toBe("202");
        expect(await onDevice("curl", "-s", `${URL}/funштraße/gua`)).toBe(`${source}\na note`);
      }
    });

    test("a gpg key is uploaded with curl, imported elsewhere, and deleted with its seed", async () => {
      const [gpg, reader] = [newGpg(), newGpg()];
      const fingerprint = await gpg.generate("Alice");
      await gpg([
        "--passphrase",
        "",
        "--quick-add-key",
        fingerprint,
        "rsa4096",
        "encrypt",
        "never",
      ]);
      const listing = (
        await gpg(["-v", "--list-packets"], (await gpg(["--export-secret-key", fingerprint])).bytes)
      ).stdout;
      expect(await provision("Þrændalög", /pkey\[1\]: 40(\w+)/.exec(listing)[1])).toBe("200");

      const exported = tempFile((await gpg(["--export", fingerprint])).bytes);
      expect(await status("--data-binary", `@${exported}`, `${URL}/Þrændalög/pki`)).toBe("202");
      const downloaded = join(tempDir(), "key");
      await onDevice("curl", "-so", downloaded, `${URL}/Þrændalög/pki`);
      expect(
        (await reader(["--with-colons", "--import-options", "import-show", "--import", downloaded]))
          .stdout,
      ).toContain(`:${fingerprint}:`);

      const secret = /skey\[2\]: (\w+)/.exec(listing)[1].padStart(64, "0").slice(-64);
      expect(await python("delete", secret, "Þrændalög", "pki")).toBe("202 404");
      expect(await status(`${URL}/Þrændalög/key`)).toBe("200");
    });

    test("deleting key deletes the name and its other files", async () => {
      expect(await python("delete", seed, "funштraße", "key")).toBe("202 404");
      expect(await status(`${URL}/funштraße/gua`)).toBe("404");
    });
  },
);
