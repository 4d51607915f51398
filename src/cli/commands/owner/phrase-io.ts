import { fstatSync } from "node:fs";
import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { type PhraseTarget, RecoveryPhrase } from "../../../client/index.js";
import { countWords, MAX_PHRASE_LENGTH, PHRASE_WORDS } from "../../../client/keys/words.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { decodeText } from "../../../protocol/base/text.js";
import { UsageError } from "../../io/failure.js";
import { readInput } from "../../io/input.js";
import { writeWholeOutput } from "../../io/output.js";
import { agrees, confirm, tell } from "../../io/terminal.js";

const WORDS_PER_LINE = 4;

/** From a file, from a pipe, or typed without an echo. */
export async function readPhrase(
  path: string | undefined,
  target?: PhraseTarget,
): Promise<RecoveryPhrase> {
  const isTyped = (path === undefined || path === "-") && process.stdin.isTTY;
  const text = isTyped ? await askPhrase() : decodeText(await readInput(path, MAX_PHRASE_LENGTH));
  // What `showPhrase` wrote under --json is read too.
  return RecoveryPhrase.parse(/"phrase":\s*"([^"]*)"/.exec(text)?.[1] ?? text, target);
}

/** Takes all the lines of a pasted phrase, which would otherwise reach the shell and its history. */
async function askPhrase(): Promise<string> {
  const output = new Writable({ write: (_chunk, _encoding, next) => next() });
  const lines = createInterface({ input: process.stdin, output, terminal: true });
  tell(`Type or paste the ${PHRASE_WORDS} words, which stay hidden. Ctrl-D ends early.`);
  let text = "";
  let isCancelled = false;
  lines.on("SIGINT", () => {
    isCancelled = true;
    lines.close();
  });
  for await (const line of lines) {
    text += `${line}\n`;
    if (countWords(text) >= PHRASE_WORDS) break;
    tell(`${countWords(text)} of ${PHRASE_WORDS} words so far`);
  }
  lines.close();
  if (isCancelled) throw new Error("cancelled; nothing has changed");
  return text;
}

/**
 * Returns only once the phrase has reached the user: a recovery key whose phrase nobody has can
 * never be replaced.
 */
export async function showPhrase(
  phrase: RecoveryPhrase,
  name: string,
  { json, yes }: { json: boolean; yes?: boolean },
): Promise<void> {
  const { isTTY, fd } = process.stdout;
  if (!isTTY && fstatSync(fd).isCharacterDevice()) {
    throw new UsageError("the phrase would be thrown away; send it to a terminal, file or pipe");
  }
  const { words } = phrase;
  const recoveryKey = toHex(phrase.keyFor(name).publicKey.key);
  const plain = isTTY ? numbered(words) : words.join(" ");
  const text = json ? JSON.stringify({ name, recoveryKey, phrase: words.join(" ") }) : plain;
  tell("Put this phrase on paper, away from this device. It is shown once and stored nowhere.");
  tell("Whoever has it can take the name for good, and a lost one cannot be replaced.");
  await writeWholeOutput((write) => write(`${text}\n`));
  if (isTTY && !yes && !(await isWrittenDown())) {
    throw new Error(
      "nothing has changed, and the phrase above is not in force; run this again and answer yes, or add --yes",
    );
  }
}

/** Asks on the terminal itself if stdin is a pipe, as when it carried the old phrase. */
function isWrittenDown(): Promise<boolean> {
  const question = "Have you written it down?";
  if (!process.stdin.isTTY) return agrees(question);
  return confirm(question).then(
    () => true,
    () => false,
  );
}

function numbered(words: string[]): string {
  const cells = words.map((word, index) => `${`${index + 1}`.padStart(2)}. ${word.padEnd(10)}`);
  const lines: string[] = [];
  while (cells.length > 0) lines.push(cells.splice(0, WORDS_PER_LINE).join("").trimEnd());
  return lines.join("\n");
}
