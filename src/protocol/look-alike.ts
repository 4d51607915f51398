import { sha256 } from "@noble/hashes/sha2.js";
import unhomoglyph from "unhomoglyph";
import { toBytes } from "./bytes.js";
import { foldName, isAscii, tidySpaces, withoutIgnorables } from "./name.js";

/** Hashes of a name's UTS #39 skeletons. Two names look alike when they share one. */
export interface Skeletons {
  foldedSkeleton: bigint;
  /** Of the name as it was spelled, or null where that gives the same skeleton. */
  spelledSkeleton: bigint | null;
}

export function skeletonsOf(spelling: string): Skeletons {
  const foldedSkeleton = skeletonHash(foldName(spelling));
  const spelled = skeletonHash(spelling);
  return { foldedSkeleton, spelledSkeleton: spelled === foldedSkeleton ? null : spelled };
}

/** ASCII names such as "modem" and "modern" are too common to keep apart. */
export function mayCoexist(spelling: string, lookAlike: string): boolean {
  return isAscii(spelling) && isAscii(lookAlike);
}

/** 64 bits keep the index small; among a billion names, a false match is one in 10^10 tries. */
function skeletonHash(text: string): bigint {
  const skeleton = unhomoglyph(withoutIgnorables(text.normalize("NFD"))).normalize("NFD");
  return new DataView(sha256(toBytes(tidySpaces(skeleton))).buffer).getBigInt64(0);
}
