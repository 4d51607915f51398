// names/ says what a name is: how spellings fold to one name, which names look alike, and which DNS
// labels stand for one. Folded names and skeletons are stored, so neither may ever change for an
// existing name.

import { caseFold } from "unicode-case-folding";
import { toBytes } from "../base/bytes.js";
import { DensysError, type Refusal } from "../base/errors.js";
import { MAX_NAME_BYTES } from "../base/limits.js";
import { normalize } from "./unicode/normalize.js";

/** A valid name in the form that lookups and statements use. Only `foldName` makes one. */
export type FoldedName = string & { readonly folded: unique symbol };

const PRINTABLE_ASCII = /^[ -~]*$/;
const ONE_ASCII_WORD = /^[!-~]*$/;
const IGNORABLE = /\p{Default_Ignorable_Code_Point}/gu;

/** The same in every version of Unicode, so that any Node can look up any stored name. */
const FORBIDDEN: [RegExp, string][] = [
  [/[\p{Cc}\p{Zl}\p{Zp}]/u, "control character"],
  [/\p{Bidi_Control}/u, "bidi control character"],
  [/\p{Cs}/u, "lone surrogate"],
  [/\p{Noncharacter_Code_Point}/u, "unassigned code point"],
];

export function isAscii(name: string): boolean {
  return PRINTABLE_ASCII.test(name);
}

/** Checks a name and reduces every spelling of it to one. */
export function foldName(name: string): FoldedName {
  checkLength(name, "");
  const folded = tidySpaces(isAscii(name) ? name.toLowerCase() : foldUnicode(name));
  checkLength(folded, " once folded");
  if (folded === "") throw invalid("the name is empty or invisible; use a visible character");
  if (folded === "." || folded === "..") {
    throw invalid(`the name folds to "${folded}", which a URL cannot hold; choose another`);
  }
  return folded as FoldedName;
}

/** For callers to whom an invalid name is simply one that does not exist. */
export function tryFoldName(name: string): FoldedName | undefined {
  try {
    return foldName(name);
  } catch {
    return undefined;
  }
}

export function withoutIgnorables(text: string): string {
  return text.replace(IGNORABLE, "");
}

export function tidySpaces(text: string): string {
  // Most names are one word, and every lookup comes through here.
  if (ONE_ASCII_WORD.test(text)) return text;
  return text.replace(/\p{Zs}+/gu, " ").trim();
}

/** NFKC_Casefold. Decomposing first gives the NFC and NFD spellings the same result. */
function foldUnicode(name: string): string {
  for (const [pattern, kind] of FORBIDDEN) refuseCharacter(name, pattern, kind);
  let folded = name;
  for (let previous = ""; folded !== previous; ) {
    previous = folded;
    folded = normalize(withoutIgnorables(caseFold(normalize(folded, "NFKD"))), "NFKC");
  }
  return folded;
}

export function refuseCharacter(text: string, pattern: RegExp, kind: string): void {
  const found = pattern.exec(text)?.[0].codePointAt(0);
  if (found === undefined) return;
  const codePoint = found.toString(16).toUpperCase().padStart(4, "0");
  throw invalid(`the name holds the ${kind} U+${codePoint}; remove it`);
}

function checkLength(text: string, stage: string): void {
  // A UTF-16 unit is at most three bytes of UTF-8, so most names need no encoding.
  if (text.length * 3 <= MAX_NAME_BYTES) return;
  const { length } = toBytes(text);
  if (length > MAX_NAME_BYTES) {
    throw invalid(`the name is ${length} bytes of UTF-8${stage}; shorten it to ${MAX_NAME_BYTES}`);
  }
}

function invalid(message: string): Refusal {
  return new DensysError("invalid_name", message);
}
