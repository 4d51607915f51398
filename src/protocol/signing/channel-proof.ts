import { concatBytes, NO_BYTES, toBytes } from "../base/bytes.js";
import { REGISTRATION_ID_BYTES } from "../base/limits.js";
import type { FoldedName } from "../names/name.js";
import { layOut } from "./statement.js";

// What an owner key signs to open a channel. It is laid out as a statement, which `densys sign`
// refuses and no file can be, with revision 0 and an operation that no change will ever have.

const LISTENER = 0xf0;
const CALLER = 0xf1;
const NO_REGISTRATION = new Uint8Array(REGISTRATION_ID_BYTES);

/** `exported` is a secret that only the two ends of one TLS connection share. */
export function listenerProof(listener: FoldedName, exported: Uint8Array): Uint8Array {
  return proof(LISTENER, listener, exported, NO_BYTES);
}

export function callerProof(
  caller: FoldedName,
  listener: FoldedName,
  exported: Uint8Array,
): Uint8Array {
  return proof(CALLER, caller, exported, toBytes(listener));
}

function proof(role: number, name: FoldedName, exported: Uint8Array, peer: Uint8Array): Uint8Array {
  const content = concatBytes(exported, peer);
  return layOut({ name, registrationId: NO_REGISTRATION }, "revision", 0, [role, 0, content]);
}
