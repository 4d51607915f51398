import type { MessageInitShape } from "@bufbuild/protobuf";
import type { NameProofSchema, NameProof as WireNameProof } from "../../../gen/densys/v1/log_pb.js";
import { NO_BYTES } from "../bytes.js";
import { EMPTY_MAP } from "./map.js";
import type { NameProof } from "./proof.js";

// On the wire, the hash of an empty subtree takes no bytes.

export function toWireSibling(hash: Uint8Array): Uint8Array {
  return hash.every((byte, index) => byte === EMPTY_MAP[index]) ? NO_BYTES : hash;
}

export function toWireProof({
  siblings,
  leaf,
  ...rest
}: NameProof): MessageInitShape<typeof NameProofSchema> {
  return {
    ...rest,
    siblings: siblings.map(toWireSibling),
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
