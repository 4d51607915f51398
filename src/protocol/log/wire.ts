import type { MessageInitShape } from "@bufbuild/protobuf";
import type { NameProofSchema, NameProof as WireNameProof } from "../../../gen/densys/v1/log_pb.js";
import { equalBytes, NO_BYTES } from "../bytes.js";
import { EMPTY_MAP } from "./map.js";
import type { NameProof } from "./proof.js";

// On the wire, the hash of an empty subtree takes no bytes.

export function toWireProof({
  siblings,
  leaf,
  ...rest
}: NameProof): MessageInitShape<typeof NameProofSchema> {
  return {
    ...rest,
    siblings: siblings.map((hash) => (equalBytes(hash, EMPTY_MAP) ? NO_BYTES : hash)),
    leaf: leaf && { ...leaf, version: BigInt(leaf.version) },
  };
}

export function fromWireProof({
  vrfProof,
  siblings,
  leaf,
  record,
  previousHead,
}: WireNameProof): NameProof {
  return {
    vrfProof,
    siblings: siblings.map((hash) => (hash.length === 0 ? EMPTY_MAP : hash)),
    leaf: leaf && { label: leaf.label, version: Number(leaf.version), head: leaf.head },
    record,
    previousHead,
  };
}
