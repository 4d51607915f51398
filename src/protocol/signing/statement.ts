// signing/ lays out the bytes that an owner's keys sign, and the fingerprint of those keys. Every
// statement has one prefix and says what it is for, so a signature made for one purpose, name or
// revision is good for no other.

import { numberToBytesBE } from "@noble/curves/utils.js";
import { Operation } from "../../../gen/densys/v1/record_pb.js";
import { concatBytes, equalBytes, NO_BYTES, toBytes } from "../base/bytes.js";
import type { Scheme } from "../base/eddsa.js";
import { DensysError } from "../base/errors.js";
import { REGISTRATION_ID_BYTES } from "../base/limits.js";
import type { FoldedName } from "../names/name.js";
import { checkSize, type FileName } from "../records/files.js";
import { WIRE_FILES, WIRE_SCHEMES } from "../records/wire.js";

/** Not a curve point, so no statement can pass as a key file under a bare signature. */
const PREFIX = toBytes("densys.v1 signed change request\n");

/** What an owner can ask for with a bound signature. */
export type Change =
  | { operation: "put"; file: FileName; content: Uint8Array }
  | { operation: "delete"; file: FileName }
  | { operation: "rotate"; scheme: Scheme; content: Uint8Array }
  | { operation: "undo"; previousKey: Uint8Array }
  | { operation: "lock" | "unlock" };

/** The one moment in one name's life that a statement is good for. */
interface Binding {
  name: FoldedName;
  registrationId: Uint8Array;
  /** The revision that the change makes. */
  revision: number;
}

/** The bytes that a bound signature covers, as docs/statements.md lays them out. */
export function encodeStatement(binding: Binding, change: Change): Uint8Array {
  if ("content" in change) checkSize(change.content, "file" in change ? change.file : "key");
  return layOut(binding, "revision", binding.revision, fieldsOf(change));
}

export type Fields = [operation: Operation, file: number, content: Uint8Array];

/** The layout that every statement has. Its operation says which of the name's numbers it holds. */
export function layOut(
  binding: Omit<Binding, "revision">,
  numbering: "revision" | "recovery counter",
  number: number,
  [operation, file, content]: Fields,
): Uint8Array {
  checkBinding(binding.registrationId, numbering, number);
  const name = toBytes(binding.name);
  return concatBytes(
    PREFIX,
    Uint8Array.of(name.length),
    name,
    binding.registrationId,
    numberToBytesBE(number, 8),
    Uint8Array.of(operation, file),
    numberToBytesBE(content.length, 2),
    content,
  );
}

export function looksLikeStatement(message: Uint8Array): boolean {
  return equalBytes(message.subarray(0, PREFIX.length), PREFIX);
}

function fieldsOf(change: Change): Fields {
  switch (change.operation) {
    case "put":
      return [Operation.PUT, WIRE_FILES[change.file], change.content];
    case "delete":
      return [Operation.DELETE, WIRE_FILES[change.file], NO_BYTES];
    case "rotate": {
      const scheme = Uint8Array.of(WIRE_SCHEMES[change.scheme]);
      return [Operation.ROTATE, WIRE_FILES.key, concatBytes(scheme, change.content)];
    }
    case "undo":
      return [Operation.UNDO_ROTATION, WIRE_FILES.key, change.previousKey];
    case "lock":
      return [Operation.LOCK, 0, NO_BYTES];
    case "unlock":
      return [Operation.UNLOCK, 0, NO_BYTES];
  }
}

function checkBinding(registrationId: Uint8Array, numbering: string, number: number): void {
  if (registrationId.length !== REGISTRATION_ID_BYTES) {
    throw new DensysError(
      "malformed_request",
      `the registration id is ${registrationId.length} bytes; send the name's ${REGISTRATION_ID_BYTES}`,
    );
  }
  if (!Number.isSafeInteger(number) || number < 0) {
    throw new DensysError(
      "malformed_request",
      `the ${numbering} is out of range; send the name's current ${numbering} plus one`,
    );
  }
}
