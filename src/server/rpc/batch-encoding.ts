import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { BatchGetResponseSchema } from "../../../gen/densys/v1/phonebook_pb.js";
import type { FoundFile } from "../../phonebook/phonebook.js";
import type { Refusal } from "../../protocol/errors.js";
import { ownerKeyOf } from "../../protocol/files.js";
import { WIRE_PROOF_OPERATIONS, WIRE_SCHEMES } from "../../protocol/wire.js";
import { BackwardWriter, encodedField, encodeRefusal, isBinary } from "./backward-writer.js";
import { toLookupResult } from "./responses.js";

// BatchGet's fast path. Building and encoding each result with protobuf-es was its largest cost,
// so for binary calls we encode the found ones here. A test holds the bytes equal to
// protobuf-es's own.

export function toBatchGetResponse(
  results: (FoundFile | Refusal)[],
  contentType: string | null,
): MessageInitShape<typeof BatchGetResponseSchema> {
  if (!isBinary(contentType)) return { results: results.map(toLookupResult) };
  const $unknown = results.map((result) => encodedField(1, encode(result)));
  return { ...create(BatchGetResponseSchema), $unknown };
}

/** A LookupResult. */
function encode(result: FoundFile | Refusal): BackwardWriter {
  if (result instanceof Error) return encodeRefusal(2, result);
  const { content, proof, registrationId, revision, key, scheme, pkiRevocation } = result;
  const out = new BackwardWriter(content.length + (pkiRevocation?.length ?? 0) + 250);
  if (result.recoveryCounter) out.number(9, result.recoveryCounter);
  if (result.recoveryKey) out.bytes(8, result.recoveryKey);
  if (pkiRevocation) out.bytes(7, pkiRevocation);
  out
    .number(6, WIRE_SCHEMES[scheme])
    .bytes(5, ownerKeyOf(key))
    .number(4, revision)
    .bytes(3, registrationId);
  if (proof) {
    const before = out.length;
    out
      .bytes(3, proof.signature)
      .number(2, WIRE_PROOF_OPERATIONS[proof.operation])
      .number(1, proof.revision);
    out.header(2, out.length - before);
  }
  return out.bytes(1, content).header(1, out.length);
}
