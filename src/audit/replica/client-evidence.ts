// What a client saves when a log contradicts itself: the policy, the epoch that it had seen
// `before`, and what was `shown`. Anyone can edit the file, so only what the log signed counts.

import { equalBytes, fromHex } from "../../protocol/base/bytes.js";
import { LogFault, taggedHash } from "../../protocol/log/fields.js";
import type { VerifierKey } from "../../protocol/log/note.js";
import { NO_WITNESSES, parsePolicy } from "../../protocol/log/policy.js";
import { type Epoch, type EpochProof, openEpoch } from "../../protocol/log/proof.js";
import { isConsistent, type TreeHead } from "../../protocol/log/tree.js";

export interface Finding {
  log: VerifierKey;
  /** What is proved, in our own words. */
  fault: string | undefined;
  /** What a client's evidence shows, if that is no proof. */
  shows?: string;
}

type ShownEpoch = Omit<EpochProof, "checkpoint"> & Epoch;

export function forkFault(shorter: TreeHead, longer: TreeHead): string {
  return `the log has signed two histories: its checkpoints of ${shorter.size} and ${longer.size} entries contradict each other`;
}

/** Takes the command's file, or the JSON of `TrustError.evidence`. */
export function checkClientEvidence(text: string): Finding {
  const { before, shown, consistency, isOfName } = parse(text);
  const { log } = shown;
  const [older, newer] = [before, shown].sort((a, b) => a.checkpoint.size - b.checkpoint.size) as [
    ShownEpoch,
    ShownEpoch,
  ];
  if (
    haveOtherSubtrees(older, newer) ||
    startsOtherwise(older.checkpoint, newer.checkpoint, consistency)
  )
    return { log, fault: forkFault(older.checkpoint, newer.checkpoint) };
  if (!equalBytes(before.vrfKey, shown.vrfKey))
    return { log, fault: "the log has signed an epoch with a second VRF key" };

  const signed = `the log signed checkpoints of ${before.checkpoint.size} and ${shown.checkpoint.size} entries`;
  const unsigned = isOfName
    ? "that the name had another past before"
    : shown.checkpoint.size < before.checkpoint.size
      ? "that the shorter was shown after the longer"
      : "that the server could not show the one to continue the other";
  const shows = `${signed}, but ${unsigned} is only the client's word; densys audit on that client saves a proof if the server's files hold one`;
  return { log, fault: undefined, shows };
}

function parse(text: string): {
  before: ShownEpoch;
  shown: ShownEpoch;
  consistency: Uint8Array[];
  isOfName: boolean;
} {
  try {
    const file = JSON.parse(text);
    const { policy, before, shown, consistency = [] } = file.value ?? file;
    const last = open(
      parsePolicy(policy).logs.map(({ key }) => key),
      shown.proof ?? shown,
    );
    return {
      // A client that could not save its pin has only the one epoch.
      before: before ? open([last.log], before) : last,
      shown: last,
      consistency: consistency.map((hash: string) => fromHex(hash)),
      isOfName: !!shown.proof,
    };
  } catch (error) {
    if (error instanceof LogFault) throw error;
    throw new LogFault("this is not a whole evidence file, as a client or densys audit saves them");
  }
}

function open(
  keys: VerifierKey[],
  stored: { checkpoint: string; entry: string; inclusion: string[] },
): ShownEpoch {
  const proof = {
    checkpoint: stored.checkpoint,
    entry: fromHex(stored.entry),
    inclusion: stored.inclusion.map((hash) => fromHex(hash)),
  };
  const logs = keys.map((key) => ({ key, url: undefined }));
  return { ...proof, ...openEpoch({ ...NO_WITNESSES, logs }, proof) };
}

function haveOtherSubtrees(a: ShownEpoch, b: ShownEpoch): boolean {
  const others = subtreesOf(b);
  return [...subtreesOf(a)].some(([range, hash]) => !equalBytes(hash, others.get(range) ?? hash));
}

/** The hashes that the last entry's inclusion proof fixes, by the range of entries under each. */
function subtreesOf({
  checkpoint: { size },
  entry,
  inclusion,
}: ShownEpoch): Map<string, Uint8Array> {
  let [start, width, hash] = [size - 1, 1, taggedHash("treeLeaf", entry)];
  const subtrees = new Map([[`${start}-${size}`, hash]]);
  for (const left of inclusion) {
    while (width < start && start % (2 * width) === 0) width *= 2;
    subtrees.set(`${start - width}-${start}`, left);
    [start, hash] = [start - width, taggedHash("treeNode", left, hash)];
    subtrees.set(`${start}-${size}`, hash);
  }
  return subtrees;
}

/** A proof that fails shows nothing. One that holds for another root at the older size is a fork. */
function startsOtherwise(older: TreeHead, newer: TreeHead, proof: Uint8Array[]): boolean {
  let root = proof[0];
  if (!root) return false;
  // The hashes left of the older tree's last entry add up to its root (RFC 9162, 2.1.4.2).
  let [node, last, used] = [older.size - 1, newer.size - 1, 1];
  const up = (): void => {
    [node, last] = [Math.floor(node / 2), Math.floor(last / 2)];
  };
  while (node % 2 === 1) up();
  for (; node > 0; up()) {
    if (node % 2 === 1) root = taggedHash("treeNode", proof[used++] ?? root, root);
    else if (node < last) used++;
  }
  return !equalBytes(root, older.root) && isConsistent({ size: older.size, root }, newer, proof);
}
