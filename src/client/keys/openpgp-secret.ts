import { decodeText } from "../../protocol/base/text.js";
import { dearmor } from "../../protocol/pki/format/armor.js";
import { startsWithKey } from "../../protocol/pki/format/layout.js";
import { Identity } from "./identity.js";
import { type Ask, attempt, isLong, isPublic, notEd25519, unreadable } from "./secret-file.js";

/** Whether a file is meant as an OpenPGP key, secret or public. */
export function isOpenPgp(file: Uint8Array): boolean {
  return isLong(file) && (startsWithKey(file) || decodeText(file).includes("-----BEGIN PGP"));
}

/** The primary key of what `gpg --export-secret-keys` wrote. OpenPGP.js is loaded only for this. */
export async function readOpenPgpSecret(file: Uint8Array, ask: Ask): Promise<Identity> {
  const { readKeys, SecretKeyPacket } = await import("openpgp");
  const binaryKeys = dearmor(file);
  const keys = await attempt(() => readKeys({ binaryKeys }));
  const [packet, ...others] = keys
    .map(({ keyPacket }) => keyPacket)
    .filter((p) => p instanceof SecretKeyPacket);
  if (!packet) throw isPublic();
  if (others.length > 0) throw unreadable("has several keys; export one, by its fingerprint");
  const { algorithm } = packet.getAlgorithmInfo();
  if (algorithm !== "eddsaLegacy" && algorithm !== "ed25519") throw notEd25519(algorithm);
  if (packet.isDummy()) throw unreadable("lacks the primary secret, which is offline or on a card");
  if (!packet.isDecrypted()) await attempt((passphrase = "") => packet.decrypt(passphrase), ask);
  await attempt(() => packet.validate());
  return new Identity({ seed: (packet.privateParams as { seed: Uint8Array }).seed });
}
