import { sha256 } from "@noble/hashes/sha2.js";
import unhomoglyph from "unhomoglyph";
import { toBytes } from "../base/bytes.js";
import { type FoldedName, foldName, tidySpaces, withoutIgnorables } from "./name.js";
import { normalize } from "./unicode/normalize.js";
import { readingOf } from "./unicode/reading.js";

/** Hashes of a name's UTS #39 skeletons. Two names look alike when they share one. */
export interface Skeletons {
  foldedSkeleton: bigint;
  /** Of the name as it was spelled, or null where that gives the same skeleton. */
  spelledSkeleton: bigint | null;
  /** Of the name as it reads, whichever way its letters are encoded. */
  plainSkeleton: bigint;
}

export function skeletonsOf(spelling: string): Skeletons {
  const name = foldName(spelling);
  const foldedSkeleton = hashOf(skeletonOf(name));
  const spelled = hashOf(skeletonOf(spelling));
  return {
    foldedSkeleton,
    spelledSkeleton: spelled === foldedSkeleton ? null : spelled,
    plainSkeleton: plainSkeletonOf(name),
  };
}

export function plainSkeletonOf(name: FoldedName): bigint {
  return hashOf(readingOf(skeletonOf(readingOf(name))));
}

/** A block holds for every letter case, so it takes in the usual ones besides `spellings`. */
export function blockedSkeletonsOf(name: FoldedName, spellings: string[]): bigint[] {
  const capitalized = name.replace(/(?<!\p{L})\p{L}/gu, (letter) => letter.toUpperCase());
  const forms = [name, name.toUpperCase(), capitalized, ...spellings];
  return [...new Set([plainSkeletonOf(name), ...forms.map(skeletonOf).map(hashOf)])];
}

export function hashesOf({ foldedSkeleton, spelledSkeleton, plainSkeleton }: Skeletons): bigint[] {
  return [...new Set([foldedSkeleton, spelledSkeleton ?? foldedSkeleton, plainSkeleton])];
}

function skeletonOf(text: string): string {
  return tidySpaces(normalize(unhomoglyph(withoutIgnorables(normalize(text, "NFD"))), "NFD"));
}

/** 64 bits keep the index small; among a billion names, a false match is one in 10^10 tries. */
function hashOf(skeleton: string): bigint {
  return new DataView(sha256(toBytes(skeleton)).buffer).getBigInt64(0);
}
