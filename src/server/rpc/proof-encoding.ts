import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { BatchProveResponseSchema } from "../../../gen/densys/v1/log_pb.js";
import type { Proofs } from "../../phonebook/log/prover.js";
import type { Refusal } from "../../protocol/errors.js";
import { HASH_BYTES } from "../../protocol/log/fields.js";
import type { NameProof } from "../../protocol/log/proof.js";
import { toWireProof, toWireSibling } from "../../protocol/log/wire.js";
import { BackwardWriter, encodedField, encodeRefusal, isBinary } from "./backward-writer.js";
import { toRefusal } from "./responses.js";

// BatchProve's fast path. A proof has some sixty hashes, and protobuf-es took longer to encode
// them than the log to find them. A test holds the bytes equal to protobuf-es's own.

/** A hash after its tag and length. */
const HASH_FIELD_BYTES = 2 + HASH_BYTES;
/** More than all other fields of a known size, and all tags and lengths. */
const ROOM = 300;

export function toBatchProveResponse(
  epoch: Proofs["epoch"],
  results: (NameProof | Refusal)[],
  contentType: string | null,
): MessageInitShape<typeof BatchProveResponseSchema> {
  if (isBinary(contentType)) {
    const encoded = results.map((result) => encodedField(2, encodeResult(result)));
    const $unknown = [encodedField(1, encodeEpoch(epoch)), ...encoded];
    return { ...create(BatchProveResponseSchema), $unknown };
  }
  return {
    epoch,
    results: results.map((result) => ({
      outcome:
        result instanceof Error
          ? { case: "refusal", value: toRefusal(result) }
          : { case: "proof", value: toWireProof(result) },
    })),
  };
}

function encodeEpoch({
  checkpoint,
  entry,
  inclusion,
  consistency,
}: Proofs["epoch"]): BackwardWriter {
  const text = Buffer.from(checkpoint);
  const hashes = inclusion.length + consistency.length;
  const out = new BackwardWriter(text.length + entry.length + hashes * HASH_FIELD_BYTES + ROOM);
  return out.list(4, consistency).list(3, inclusion).bytes(2, entry).bytes(1, text);
}

function encodeResult(result: NameProof | Refusal): BackwardWriter {
  if (result instanceof Error) return encodeRefusal(2, result);
  const { vrfProof, siblings, leaf, record, previousHead } = result;
  const out = new BackwardWriter(record.length + siblings.length * HASH_FIELD_BYTES + ROOM);
  if (previousHead.length > 0) out.bytes(5, previousHead);
  if (record.length > 0) out.bytes(4, record);
  if (leaf) {
    const before = out.length;
    out.bytes(3, leaf.head).number(2, leaf.version).bytes(1, leaf.label);
    out.header(3, out.length - before);
  }
  return out.list(2, siblings.map(toWireSibling)).bytes(1, vrfProof).header(1, out.length);
}
