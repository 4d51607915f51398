// Turns a typed recovery phrase into words of the BIP-39 list. No error repeats any of the text,
// since errors end up in logs.

import { wordlist } from "@scure/bip39/wordlists/english.js";
import { DensysError } from "../../protocol/base/errors.js";

export const PHRASE_WORDS = 24;
export const MAX_PHRASE_LENGTH = 4096;

/** BIP-39 words differ within their first four letters, and metal backup plates hold only those. */
const SHORT_FORM = 4;

const WORD = /(?:(\d+)[^\p{L}\d\n]*)?(\p{L}[\p{L}\p{M}\d]*)/gu;

/** The word of the list for each whole word and short form. */
const LISTED = new Map(
  wordlist.flatMap((word) =>
    [word, word.slice(0, SHORT_FORM)].map((form) => [form, word] as const),
  ),
);

/** "Paper key:" before the words of a line, and "(in the safe)" or "# copy" after them. */
const LABEL = /^[^:=]*[^\d:=][:=]/;
const REMARK = /([(#]\s*\p{L}|\/\/).*/u;
const PUNCTUATION = /[:="“”]|(?<=\p{L})[.!)]|\s[-–—]+\s|[(#](?=\s*\p{L})/u;

const ORDINAL_ENDING = /(?<=\d)(st|nd|rd|th)\b/g;

/** How many words a heading between parts of the phrase may have, as "Card two" does. */
const HEADING_WORDS = [1, 2, 3, 4];

const MAX_NUMBERINGS = 64;

interface Typed {
  word: string;
  number: number | undefined;
}

export function countWords(text: string): number {
  return typedIn(text).length;
}

/** The orders that 24 words may be in, likeliest first: a grid reads by rows or by columns. */
type Orders = string[][];

interface Readings {
  /** Each choice of 24 words of the list that the text's numbering, lines or punctuation set apart. */
  marked: Orders[];
  /** Every 24 words of the list in a row. The checksum is too short to choose among these. */
  unmarked: string[][];
  /** What is wrong with the text, if nothing is marked. */
  fault: DensysError;
}

/** What the text may mean. A heading or a note can be made of list words too, so there are several. */
export function readingsOf(text: string): Readings {
  if (text.length > MAX_PHRASE_LENGTH) throw badPhrase("is far too long; give its 24 words alone");
  const lines = text.normalize("NFKC").split(/[\r\n]+/);
  const typed = lines.flatMap(typedIn);
  const layouts = [
    lines,
    lines.map((line) => line.replace(LABEL, "").replace(REMARK, "")),
    lines.flatMap((line) => line.split(PUNCTUATION)),
  ].flatMap((pieces) => {
    const rows = pieces.map(typedIn).filter((row) => row.length > 0);
    const listed = rows.filter((row) => row.every(({ word }) => LISTED.has(word)));
    const withoutHeadings = HEADING_WORDS.map((words) =>
      listed.filter((row) => row.length !== words),
    ).filter((rest) => rest.length < listed.length);
    return [rows, listed, ...withoutHeadings];
  });
  const choices = [...byNumber(typed), ...layouts.flatMap(wholeRows)];
  const isListed = (words: string[]): boolean => unknownIn(words).length === 0;
  const distinct = new Map(choices.map((orders) => [orders.join(), orders]));
  const [nearest = wordsOf(typed)] = choices
    .flatMap((orders) => orders.slice(0, 1))
    .sort((a, b) => unknownIn(a).length - unknownIn(b).length);
  return {
    marked: [...distinct.values()].filter((orders) => orders.every(isListed)),
    unmarked: typed
      .map((_, at) => wordsOf(typed.slice(at, at + PHRASE_WORDS)))
      .filter((words) => words.length === PHRASE_WORDS && isListed(words)),
    fault: faultIn(nearest),
  };
}

export function badPhrase(fault: string): DensysError {
  return new DensysError("invalid_key", `the recovery phrase ${fault}`);
}

function faultIn(words: string[]): DensysError {
  const unknown = unknownIn(words);
  if (words.length !== PHRASE_WORDS) {
    const count = `has ${words.length} word${words.length === 1 ? "" : "s"} in place of ${PHRASE_WORDS}`;
    const hint = unknown.length > 0 ? `, and word ${unknown[0]} is not in the word list` : "";
    return badPhrase(`${count}${hint}; compare it with your paper`);
  }
  const which = unknown.length > 1 ? `words ${unknown.join(", ")} are` : `word ${unknown[0]} is`;
  return badPhrase(`is mistyped: ${which} not in the word list; compare it with your paper`);
}

/** The positions, from 1, of the words that are not in the list. */
function unknownIn(words: string[]): number[] {
  return words.flatMap((word, index) => (LISTED.get(word) === word ? [] : [index + 1]));
}

/** The words numbered 1 to 24. A note can repeat a number, as in "24 word phrase". */
function byNumber(typed: Typed[]): Orders[] {
  let choices: Typed[][] = [[]];
  for (let position = 1; position <= PHRASE_WORDS; position++) {
    const all = typed.filter(({ number }) => number === position);
    const listed = all.filter(({ word }) => LISTED.has(word));
    choices = choices
      .flatMap((start) => (listed.length > 0 ? listed : all).map((next) => [...start, next]))
      .slice(0, MAX_NUMBERINGS);
  }
  return choices.map((choice) => [wordsOf(choice)]);
}

/** Each run of rows that has exactly 24 words. */
function wholeRows(rows: Typed[][]): Orders[] {
  return rows.flatMap((_, first) => {
    const run: Typed[][] = [];
    for (const row of rows.slice(first, first + PHRASE_WORDS))
      if (run.flat().length < PHRASE_WORDS) run.push(row);
    return run.flat().length === PHRASE_WORDS ? [ordersOf(run)] : [];
  });
}

function ordersOf(rows: Typed[][]): Orders {
  const typed = rows.flat();
  const numbers = new Set(typed.map(({ number }) => number));
  if (numbers.size === typed.length && !numbers.has(undefined))
    return [wordsOf(typed.sort((a, b) => Number(a.number) - Number(b.number)))];
  const columns = rows[0]?.length ?? 0;
  if (rows.length === 1 || columns === 1 || rows.some((row) => row.length > columns))
    return [wordsOf(typed)];
  const down = Array.from({ length: columns }, (_, at) => rows.flatMap((row) => row[at] ?? []));
  return [wordsOf(typed), wordsOf(down.flat())];
}

function typedIn(text: string): Typed[] {
  const plain = text
    .normalize("NFKC")
    .replace(/\p{Default_Ignorable_Code_Point}/gu, "")
    .toLowerCase()
    .replace(ORDINAL_ENDING, "");
  return [...plain.matchAll(WORD)].map(([, number, word = ""]) => ({
    word,
    number: number === undefined ? undefined : Number(number),
  }));
}

/** Short forms count only if every word is one. Among whole words, one is more likely a slip. */
function wordsOf(typed: Typed[]): string[] {
  const isShort = typed.every(({ word }) => word.length <= SHORT_FORM);
  return typed.map(({ word }) => (isShort && LISTED.get(word)) || word);
}
