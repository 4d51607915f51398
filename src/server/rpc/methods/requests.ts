// Converts protobuf requests to the phonebook's own, and refuses incomplete ones.

import type {
  DeleteRequest,
  GetRequest,
  PutRequest,
  RecoverySignature,
  BoundSignature as WireBoundSignature,
} from "../../../../gen/densys/v1/phonebook_pb.js";
import { type File, Scheme as WireScheme } from "../../../../gen/densys/v1/record_pb.js";
import type { FileLookup } from "../../../phonebook/core/read.js";
import type { RequestedChange, WriteRequest } from "../../../phonebook/write/authorize.js";
import type { RecoveryRequest } from "../../../phonebook/write/recovery.js";
import { NO_BYTES } from "../../../protocol/base/bytes.js";
import type { Scheme } from "../../../protocol/base/eddsa.js";
import { DensysError, type Refusal } from "../../../protocol/base/errors.js";
import { RECOVERY_SCHEME, type RecoveryOperation } from "../../../protocol/records/changes.js";
import type { FileName } from "../../../protocol/records/files.js";
import { fromWire, WIRE_FILES, WIRE_SCHEMES } from "../../../protocol/records/wire.js";

export function parseFile(file: File): FileName {
  const name = fromWire(WIRE_FILES, file);
  if (!name) throw unknownFile();
  return name;
}

export function parseLookup({ name, file }: GetRequest): FileLookup | Refusal {
  const fileName = fromWire(WIRE_FILES, file);
  return fileName ? { name, file: fileName } : unknownFile();
}

export function parseScheme(scheme: WireScheme): Scheme | undefined {
  const name = fromWire(WIRE_SCHEMES, scheme);
  if (name || scheme === WireScheme.UNSPECIFIED) return name;
  throw malformed("the scheme is unknown; use SCHEME_ED25519 or SCHEME_EDDSA_BLAKE2B");
}

export function parsePut({ authorization, content, ...request }: PutRequest): WriteRequest {
  const file = parseFile(request.file);
  if (authorization.case === "boundSignature") {
    return boundWrite({ operation: "put", file, content }, authorization.value);
  }
  if (authorization.case === "bareSignature") {
    return { kind: "bare", operation: "put", file, content, signature: authorization.value };
  }
  if (file === "pki") return { kind: "unsigned", content };
  throw unsigned();
}

export function parseDelete({ authorization, content, ...request }: DeleteRequest): WriteRequest {
  const file = parseFile(request.file);
  if (authorization.case === "bareSignature") {
    return { kind: "bare", operation: "delete", file, content, signature: authorization.value };
  }
  if (!authorization.case) throw unsigned();
  if (content.length > 0) throw malformed("a bound delete has no content; leave it empty");
  return boundWrite({ operation: "delete", file }, authorization.value);
}

/** A write whose signature is bound to one registration and revision, so it cannot be replayed. */
export function boundWrite(
  change: RequestedChange,
  bound: WireBoundSignature | undefined,
): WriteRequest {
  if (!bound) throw malformed("the request has no signature; set bound_signature");
  const { registrationId, revision, signature } = bound;
  return {
    kind: "bound",
    change,
    bound: { registrationId, revision: Number(revision), signature },
  };
}

/** The fields of the four recovery requests. */
export interface RecoveryMessage {
  name: string;
  signature?: RecoverySignature;
  recoveryKey?: Uint8Array;
  content?: Uint8Array;
  scheme?: WireScheme;
  newKeySignature?: Uint8Array;
}

export function parseRecovery(
  operation: RecoveryOperation,
  { signature: bound, recoveryKey, content, scheme, newKeySignature }: RecoveryMessage,
): RecoveryRequest {
  if (!bound) throw malformed("the request has no signature; set signature");
  return {
    operation,
    content: content ?? recoveryKey ?? NO_BYTES,
    scheme: scheme === undefined ? RECOVERY_SCHEME : (parseScheme(scheme) ?? "ed25519"),
    registrationId: bound.registrationId,
    counter: Number(bound.counter),
    signature: bound.signature,
    newKeySignature: newKeySignature ?? NO_BYTES,
  };
}

function unknownFile(): Refusal {
  return malformed("the file is missing or unknown; use FILE_KEY, FILE_PKI or FILE_GUA");
}

function unsigned(): Refusal {
  return malformed("the request has no signature; set bound_signature or bare_signature");
}

function malformed(message: string): Refusal {
  return new DensysError("malformed_request", message);
}
