// log/ has the transparency log's formats and their verification, shared by server, clients and
// auditors. Whatever is malformed or does not prove its claim is a `LogFault`.
//
// This file proves a name's state. The log's signature covers a checkpoint, whose last entry is
// an epoch. The epoch's VRF key gives the name's label, its map root gives that label's chain, and
// the chain ends in the record.

import type { MessageInitShape } from "@bufbuild/protobuf";
import type { NameProofSchema, NameProof as WireNameProof } from "../../../gen/densys/v1/log_pb.js";
import { NO_BYTES, toBytes } from "../base/bytes.js";
import type { FoldedName } from "../names/name.js";
import { type Checkpoint, openCheckpoint } from "./checkpoint.js";
import { decodeEntry, type EpochEntry } from "./entry.js";
import { HASH_BYTES, LogFault } from "./fields.js";
import {
  type Chain,
  chainIn,
  EMPTY_MAP,
  extendChain,
  labelOf,
  type MapPath,
  sameChain,
} from "./map.js";
import type { VerifierKey } from "./note.js";
import { cosignersOf, hasQuorum, type Policy, type Witness } from "./policy.js";
import { decodeRecord, type LogRecord, recordHash } from "./record.js";
import { isIncluded } from "./tree.js";
import { verifyVrf } from "./vrf.js";

export interface EpochProof {
  checkpoint: string;
  entry: Uint8Array;
  inclusion: Uint8Array[];
}

export interface NameProof extends MapPath {
  vrfProof: Uint8Array;
  /** The latest record and the chain's head before it. Both are empty if the name has none. */
  record: Uint8Array;
  previousHead: Uint8Array;
}

export interface Epoch extends EpochEntry {
  checkpoint: Checkpoint;
  log: VerifierKey;
  cosigners: Witness[];
  hasQuorum: boolean;
}

export interface ProvenName {
  label: Uint8Array;
  chain: Chain;
  /** Undefined if the log has never had the name. */
  latest: { record: LogRecord; previous: Chain } | undefined;
}

/** Whether the epoch is recent, and follows from what was seen before, is the caller's to check. */
export function openEpoch(policy: Policy, proof: EpochProof): Epoch {
  const { log, ...checkpoint } = openCheckpoint(
    proof.checkpoint,
    policy.logs.map(({ key }) => key),
  );
  const entry = decodeEntry(proof.entry);
  if (
    entry.kind !== "epoch" ||
    !isIncluded(proof.entry, checkpoint.size - 1, checkpoint, proof.inclusion)
  ) {
    throw new LogFault("the epoch is not the last entry of the log");
  }
  const cosigners = cosignersOf(policy, checkpoint.note);
  return { ...entry, checkpoint, log, cosigners, hasQuorum: hasQuorum(policy, cosigners) };
}

export function openName(
  { vrfKey, mapRoot }: EpochEntry,
  name: FoldedName,
  proof: NameProof,
): ProvenName {
  const output = verifyVrf(vrfKey, toBytes(name), proof.vrfProof);
  if (!output) throw new LogFault("the name's label has a false proof");
  const label = labelOf(output);
  const chain = chainIn(mapRoot, label, proof);
  if (!chain) throw new LogFault("the name's path does not lead to the map's root");
  if (chain.version === 0) return { label, chain, latest: undefined };

  const previous = { version: chain.version - 1, head: proof.previousHead };
  if (
    previous.head.length !== HASH_BYTES ||
    !sameChain(extendChain(previous, recordHash(proof.record)), chain)
  ) {
    throw new LogFault("the record is not the name's latest in the log");
  }
  return { label, chain, latest: { record: decodeRecord(proof.record), previous } };
}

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
