import { toHex } from "../base/bytes.js";
import { type Certificate, keyIdOf, readCertificate } from "./format/certificate.js";
import { assembleKey, type Part, partsOf } from "./format/parts.js";
import { Field, KEY_REVOCATION, readSignature } from "./format/signature-fields.js";

const NOTATION = 20;
/** OpenPGP.js and Sequoia add a notation of random bytes to every signature. */
const SALT_NAMES = ["salt@notations.openpgpjs.org", "salt@notations.sequoia-pgp.org"];
const MAX_SALT_BYTES = 32;
/** Random bytes hardly ever hold this many printable characters in a row. */
const READS_AS_TEXT = /[^\p{C}\ufffd]{12}/u;

/**
 * The primary key with only those revocations of itself that hold no text. A reason or a notation
 * is signed, so it cannot be cut out of a revocation, and the whole of that has to go.
 */
export function withoutText(file: Uint8Array): Uint8Array {
  const key = readCertificate(file);
  const plain = partsOf(key.packets).filter((part) => isPlainRevocation(part, key));
  return assembleKey(key, plain);
}

function isPlainRevocation({ signature }: Part, { fingerprint }: Certificate): boolean {
  const { type, version, hashed, unhashed, tail } = readSignature(signature);
  const isPlain = (field: { type: number; data: Uint8Array }): boolean => {
    const { data } = field;
    switch (field.type) {
      case Field.createdAt:
        return data.length === 4;
      case Field.revocationReason:
        return data.length === 1;
      case Field.issuerKeyId:
        return toHex(data).toUpperCase() === keyIdOf(fingerprint);
      case Field.issuerFingerprint:
        return toHex(data.subarray(1)).toUpperCase() === fingerprint;
      default:
        return field.type === NOTATION && isSaltNotation(data);
    }
  };
  const fields = [...hashed, ...unhashed];
  return (
    type === KEY_REVOCATION &&
    fields.every(isPlain) &&
    // Repeated fields could spell something, a few bytes in each.
    new Set(hashed.map((field) => field.type)).size === hashed.length &&
    (version !== 6 || isSalt(tail.subarray(3, 3 + (tail[2] ?? 0))))
  );
}

/** Four bytes of flags, the lengths of the name and the value in two bytes each, then those. */
function isSaltNotation(data: Uint8Array): boolean {
  const nameEnd = 8 + (data[5] ?? 0);
  return (
    data.subarray(0, 5).every((byte) => byte === 0) &&
    SALT_NAMES.includes(new TextDecoder().decode(data.subarray(8, nameEnd))) &&
    isSalt(data.subarray(nameEnd))
  );
}

function isSalt(bytes: Uint8Array): boolean {
  return bytes.length <= MAX_SALT_BYTES && !READS_AS_TEXT.test(new TextDecoder().decode(bytes));
}
