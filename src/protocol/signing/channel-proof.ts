// What an owner key signs to open a channel or to use the relay. It is laid out as a statement,
// which `densys sign` refuses and no file can be, with revision 0 and an operation that no change
// will ever have.

import { numberToBytesBE } from "@noble/curves/utils.js";
import { concatBytes, NO_BYTES, toBytes } from "../base/bytes.js";
import { REGISTRATION_ID_BYTES } from "../base/limits.js";
import type { FoldedName } from "../names/name.js";
import { layOut } from "./statement.js";

const LISTENER = 0xf0;
const CALLER = 0xf1;
const RELAY_LISTENER = 0xf2;
const RELAY_CALLER = 0xf3;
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

/** What a name asks of the relay: to listen for these services, or to call this one. */
export type RelayPurpose = { services: string[] } | { listener: FoldedName; service: string };

/** The origin is the one that the client dialled, so no other server can use the proof. */
export function relayProof(
  name: FoldedName,
  nonce: Uint8Array,
  origin: string,
  purpose: RelayPurpose,
): Uint8Array {
  const isListener = "services" in purpose;
  const texts = [origin, ...(isListener ? purpose.services : [purpose.listener, purpose.service])];
  const fields = texts
    .map((text) => toBytes(text))
    .flatMap((bytes) => [numberToBytesBE(bytes.length, 2), bytes]);
  return proof(isListener ? RELAY_LISTENER : RELAY_CALLER, name, nonce, concatBytes(...fields));
}

function proof(role: number, name: FoldedName, fresh: Uint8Array, rest: Uint8Array): Uint8Array {
  const content = concatBytes(fresh, rest);
  return layOut({ name, registrationId: NO_REGISTRATION }, "revision", 0, [role, 0, content]);
}
