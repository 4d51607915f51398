import { DensysError } from "../base/errors.js";
import { dearmor } from "./format/armor.js";
import { fingerprintOf, holdsSecretKey } from "./format/certificate.js";
import { layoutOf } from "./format/layout.js";
import { Tag, walkPackets } from "./format/packets.js";
import { issuerOf, KEY_REVOCATION, readSignature } from "./format/signature-fields.js";

const MAX_KEYS = 20;

/** A key, or a revocation certificate that came without one. */
export interface SentKey {
  /** The fingerprint of the key, or the long key id that a certificate names. */
  id: string;
  content: Uint8Array;
}

/** Splits what a client sends to a keyserver. */
export function splitKeyring(text: Uint8Array): SentKey[] {
  const bytes = dearmor(text);
  if (layoutOf(bytes).hasSecretKey) throw holdsSecretKey();
  const starts: { id: string; start: number }[] = [];
  let start = 0;
  for (const { tag, body, end } of walkPackets(bytes)) {
    const isCertificate = tag === Tag.signature && body[1] === KEY_REVOCATION;
    const issuer = isCertificate && issuerOf(readSignature(body));
    const current = starts.at(-1)?.id;
    if (tag === Tag.publicKey) starts.push({ id: fingerprintOf(body), start });
    else if (issuer && (current ?? issuer).length === issuer.length && current !== issuer) {
      starts.push({ id: issuer, start });
    }
    if (starts.length > MAX_KEYS) {
      throw new DensysError("too_large", `the upload has too many keys; send ${MAX_KEYS} at most`);
    }
    start = end;
  }
  if (starts.length === 0) {
    throw new DensysError(
      "invalid_content",
      "the upload has no OpenPGP key; send the output of gpg --export --armor as keytext=",
    );
  }
  return starts.map(({ id, start }, index) => ({
    id,
    content: bytes.subarray(start, starts[index + 1]?.start),
  }));
}
