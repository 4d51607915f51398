import { wordlist } from "@scure/bip39/wordlists/english.js";
import { DensysError } from "../../protocol/base/errors.js";

// Turns a typed recovery phrase into words of the BIP-39 list. No error repeats any of the text,
// since errors end up in logs.

export const PHRASE_WORDS = 24;
export const MAX_PHRASE_LENGTH = 4096;

/** BIP-39 words differ within their first four letters, and metal backup plates hold only those. */
const SHORT_FORM = 4;

const WORD = /(?:(\d+)[^\p{L}\d\n]*)?(\p{L}[\p{L}\p{M}\d]*)/gu;

interface Typed {
  word: string;
  number: number | undefined;
}

export function countWords(text: string): number {
  return typedIn(text).length;
}

/**
 * The word orders that the text may mean, likeliest first: an unnumbered grid can be read by rows
 * or by columns. Throws unless it has 24 words of the list.
 */
export function readingsOf(whole: string): string[][] {
  if (whole.length > MAX_PHRASE_LENGTH) throw badPhrase("is far too long; give its 24 words alone");
  const text = withoutNotes(whole);
  const typed = typedIn(text);
  const numbers = new Set(typed.map(({ number }) => number));
  const isNumbered = numbers.size === typed.length && !numbers.has(undefined);
  if (isNumbered) typed.sort((a, b) => Number(a.number) - Number(b.number));
  const words = expandShortForms(typed.map(({ word }) => word));

  const count = `has ${words.length} word${words.length === 1 ? "" : "s"} in place of ${PHRASE_WORDS}`;
  const unknown = words.flatMap((word, index) => (wordlist.includes(word) ? [] : [index + 1]));
  if (words.length !== PHRASE_WORDS) {
    const hint = unknown.length > 0 ? `, and word ${unknown[0]} is not in the word list` : "";
    throw badPhrase(`${count}${hint}; compare it with your paper`);
  }
  if (unknown.length > 0) {
    const which = unknown.length > 1 ? `words ${unknown.join(", ")} are` : `word ${unknown[0]} is`;
    throw badPhrase(`is mistyped: ${which} not in the word list; compare it with your paper`);
  }
  return isNumbered ? [words] : [words, ...readByColumns(text, words)];
}

export function badPhrase(fault: string): DensysError {
  return new DensysError("invalid_key", `the recovery phrase ${fault}`);
}

/** Drops lines with words that are not in the list, such as a heading, if 24 words then remain. */
function withoutNotes(text: string): string {
  const isOfPhrase = (line: string): boolean =>
    typedIn(line).every(({ word }) => wordlist.includes(word));
  const rest = text
    .split(/[\r\n]+/)
    .filter(isOfPhrase)
    .join("\n");
  return countWords(rest) === PHRASE_WORDS ? rest : text;
}

function typedIn(text: string): Typed[] {
  const plain = text
    .normalize("NFKC")
    .replace(/\p{Default_Ignorable_Code_Point}/gu, "")
    .toLowerCase();
  return [...plain.matchAll(WORD)].map(([, number, word = ""]) => ({
    word,
    number: number === undefined ? undefined : Number(number),
  }));
}

function expandShortForms(words: string[]): string[] {
  if (words.some((word) => word.length > SHORT_FORM)) return words;
  return words.map((word) => wordlist.find((full) => full.slice(0, SHORT_FORM) === word) ?? word);
}

function readByColumns(text: string, words: string[]): string[][] {
  const widths = text
    .split(/[\r\n]+/)
    .map(countWords)
    .filter(Boolean);
  const [rows, [columns = 1]] = [widths.length, widths];
  if (rows === 1 || columns === 1 || widths.some((width) => width !== columns)) return [];
  return [words.map((_, at) => words[(at % rows) * columns + Math.floor(at / rows)] as string)];
}
