import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as openpgp from "openpgp";
import { afterAll } from "vitest";
import { Identity } from "../../src/client/index.js";
import { tempDir, unhex } from "./files.js";
import { run, succeed } from "./processes.js";

export const ALICE_KEY = unhex("071e6ee594ee6a46b49612fcbbe0a832a966874e45a7a85749d0a531e125128e");
export const V6_KEY = unhex("48659eea4b85d0617a92abf2fe5613c12f2cee5960744ab1831dd2595fc3d851");

/** An OpenPGP key whose secret we hold. `exportAt` signs it anew, as editing it would. */
export async function pgpKey(
  date = new Date(Date.now() - 3_600_000),
  userIDs = [{ name: "Test" }],
) {
  const { privateKey } = await openpgp.generateKey({ userIDs, date, format: "object" });
  return {
    identity: new Identity({ seed: privateKey.keyPacket.privateParams.seed }),
    fingerprint: privateKey.getFingerprint().toUpperCase(),
    exported: Buffer.from(privateKey.toPublic().write()),
    secret: Buffer.from(privateKey.write()),
    armoredSecret: privateKey.armor(),
    exportAt: async (when) =>
      Buffer.from(
        (await openpgp.reformatKey({ privateKey, userIDs, date: when, format: "binary" }))
          .publicKey,
      ),
  };
}

/** Gives a function that makes real gpg homes, and stops their agents when the suite ends. */
export function useGpg() {
  const homes = [];
  afterAll(() =>
    Promise.all(homes.map((home) => run(["gpgconf", "--homedir", home, "--kill", "all"]))),
  );
  return () => {
    const home = tempDir();
    homes.push(home);
    // By default it hashes a passphrase for as long as it can bear, and so must we to open the key.
    writeFileSync(join(home, "gpg-agent.conf"), "s2k-count 65536\n");
    const command = ["gpg", "--homedir", home, "--batch", "--pinentry-mode", "loopback"];
    const gpg = (args, input) => succeed([...command, ...args], { input });
    const generate = async (uid, passphrase = "", algorithm = "ed25519") => {
      const made = await gpg([
        "--status-fd=1",
        "--passphrase",
        passphrase,
        "--quick-generate-key",
        uid,
        algorithm,
        "sign",
        "never",
      ]);
      return /KEY_CREATED . (\w+)/.exec(made.stdout)[1];
    };
    return Object.assign(gpg, { home, generate, try: (args) => run([...command, ...args]) });
  };
}
