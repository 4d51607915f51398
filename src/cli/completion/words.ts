// A shell's quoting, as far as completion needs it.

/** The words of an unfinished line, the last of which may be empty, and the quote that is open. */
export function splitLine(line: string): { words: string[]; openQuote: string } {
  const words: string[] = [];
  let word: string | undefined;
  let [openQuote, isEscaped] = ["", false];
  for (const character of line) {
    if (isEscaped) {
      word = (word ?? "") + character;
      isEscaped = false;
    } else if (character === "\\" && openQuote !== "'") isEscaped = true;
    else if (character === openQuote) openQuote = "";
    else if (!openQuote && /["']/.test(character)) [openQuote, word] = [character, word ?? ""];
    else if (openQuote || !/[ \t\n]/.test(character)) word = (word ?? "") + character;
    else if (word !== undefined) {
      words.push(word);
      word = undefined;
    }
  }
  return { words: [...words, word ?? ""], openQuote };
}

/** bash puts a candidate on the line as it is, in place of only what follows a ":" or an "=". */
export function forBash(candidate: string, line: string, replaced: string): string {
  const { words, openQuote } = splitLine(line);
  const kept = splitLine(line.slice(0, line.length - replaced.length)).words;
  const text = candidate.slice(kept[words.length - 1]?.length ?? 0);
  if (openQuote === "'") return text.replaceAll("'", "'\\''");
  if (openQuote) return text.replace(/["$`\\]/g, "\\$&").replaceAll("!", '"\\!"');
  return text.replace(/[^\w\u0080-\u{10ffff}./=-]/gu, "\\$&");
}
