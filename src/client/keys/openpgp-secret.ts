import { dearmor } from "../../protocol/pki/format/armor.js";
import { Identity } from "./identity.js";
import {
  notEd25519,
  type PassphraseSource,
  publicKeyGiven,
  readOrRefuse,
  unreadable,
} from "./secret-file.js";

/**
 * Reads the primary key from the output of `gpg --export-secret-keys`. OpenPGP.js is large, so it
 * is loaded on demand.
 */
export async function readOpenPgpSecret(
  file: Uint8Array,
  ask: PassphraseSource,
): Promise<Identity> {
  const { readKeys, SecretKeyPacket } = await import("openpgp");
  const binaryKeys = dearmor(file);
  const keys = await readOrRefuse(() => readKeys({ binaryKeys }));
  const [packet, ...others] = keys
    .map(({ keyPacket }) => keyPacket)
    .filter((p) => p instanceof SecretKeyPacket);
  if (!packet) throw publicKeyGiven();
  if (others.length > 0) throw unreadable("has several keys; export one, by its fingerprint");
  const { algorithm } = packet.getAlgorithmInfo();
  if (algorithm !== "eddsaLegacy" && algorithm !== "ed25519") throw notEd25519(algorithm);
  if (packet.isDummy()) throw unreadable("lacks the primary secret, which is offline or on a card");
  const opened = packet.isDecrypted()
    ? packet
    : await readOrRefuse(async (passphrase = "") => {
        // A copy, because a packet decrypts only once, and a search for a hint may have done so.
        const copy = new SecretKeyPacket();
        await copy.read(packet.write());
        await copy.decrypt(passphrase);
        return copy;
      }, ask);
  await readOrRefuse(() => opened.validate());
  return new Identity({ seed: (opened.privateParams as { seed: Uint8Array }).seed });
}
