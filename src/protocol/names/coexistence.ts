// What only a new name must satisfy: its characters are assigned, and it does not clash with an
// existing look-alike.

import { foldName, isAscii, refuseCharacter, tidySpaces, withoutIgnorables } from "./name.js";
import { normalize } from "./unicode/normalize.js";
import { readingOf } from "./unicode/reading.js";
import { ALPHABETS, ASSIGNED } from "./unicode/tables.js";

type Pair = [string, string];

/** Forms of one letter, although some alphabet lists both, as Pashto does the first two. */
const ONE_LETTER: Pair[] = [
  // The Arabic and Persian yeh and kaf.
  ["\u064a", "\u06cc"],
  ["\u0649", "\u06cc"],
  ["\u0643", "\u06a9"],
  // The Arabic heh, and those of Urdu and Kurdish.
  ["\u0647", "\u06c1"],
  ["\u0647", "\u06be"],
  ["\u0647", "\u06d5"],
  // Tibetan ra and its fixed form.
  ["\u0f62", "\u0f6a"],
  // Turkish has these as one letter's two cases, and folding does not.
  ["I", "ı"],
];

const EMOJI = /^(?!\p{ASCII})\p{Emoji}$/u;

const UNASSIGNED = new RegExp(`[^${ASSIGNED}]`, "u");

/**
 * For new names only, and by our own table so that all servers agree. A later character may fold
 * to something else once it is known.
 */
export function checkAssigned(spelling: string): void {
  refuseCharacter(spelling, UNASSIGNED, "unassigned code point");
}

/**
 * Whether two names that look alike are different words to their readers, like "modem" and
 * "modern". Such names are too common to keep apart.
 */
export function mayCoexist(spelling: string, lookAlike: string): boolean {
  if (isAscii(spelling) && isAscii(lookAlike)) return true;
  if (isAscii(foldName(spelling)) || isAscii(foldName(lookAlike))) return false;
  const [ours, theirs] = [lettersOf(spelling), lettersOf(lookAlike)];
  if (ours.join("").toLowerCase() === theirs.join("").toLowerCase()) return false;
  const differences = differencesOf(splitEachM(ours), splitEachM(theirs));
  if (!differences || differences.some(isOneLetter)) return false;
  const letters = differences
    .filter((pair) => !pair.every((character) => EMOJI.test(character)))
    .flat()
    .map((letter) => letter.toLowerCase());
  return ALPHABETS.some((alphabet) => letters.every((letter) => alphabet.includes(letter)));
}

function lettersOf(spelling: string): string[] {
  // Only I keeps its case, since it may be the capital of i or of ı.
  const lower = spelling.replace(/[^I]+/g, (run) => run.toLowerCase()).replaceAll("ς", "σ");
  const reading = readingOf(lower.replaceAll("I\u0307", "i"));
  return [...normalize(tidySpaces(withoutIgnorables(reading)), "NFC")];
}

/** The one case where two letters are mistaken for a third without being a way to write it. */
function splitEachM(letters: string[]): string[] {
  return letters.flatMap((letter) => (letter === "m" ? ["r", "n"] : letter));
}

function differencesOf(ours: string[], theirs: string[]): Pair[] | undefined {
  if (ours.length !== theirs.length) return undefined;
  return ours
    .map((letter, index): Pair => [letter, theirs[index] as string])
    .filter(([a, b]) => a.toLowerCase() !== b.toLowerCase());
}

function isOneLetter(pair: Pair): boolean {
  return ONE_LETTER.some((forms) => forms.every((form) => pair.includes(form)));
}
