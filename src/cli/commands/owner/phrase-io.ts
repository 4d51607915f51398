import { fstatSync } from "node:fs";
import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { type PhraseTarget, RecoveryPhrase } from "../../../client/index.js";
import { countWords, MAX_PHRASE_LENGTH, PHRASE_WORDS } from "../../../client/keys/words.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { messageOf } from "../../../protocol/base/errors.js";
import { decodeText } from "../../../protocol/base/text.js";
import { UsageError } from "../../io/failure.js";
import { readInput } from "../../io/input.js";
import { writeWholeOutput } from "../../io/output.js";
import { agrees, confirm, tell } from "../../io/terminal.js";

const WORDS_PER_LINE = 4;

/** A paste is taken to be over once the terminal has been silent for this long. */
const PASTE_GAP_MS = 400;

/** From a file, from a pipe, or typed without an echo. */
export async function readPhrase(
  path: string | undefined,
  target?: PhraseTarget,
): Promise<RecoveryPhrase> {
  const isTyped = (path === undefined || path === "-") && process.stdin.isTTY;
  if (isTyped) return parse(await askPhrase(target), target);
  return parse(decodeText(await readInput(path, MAX_PHRASE_LENGTH)), target);
}

/** What `showPhrase` wrote under --json is read too. */
function parse(text: string, target: PhraseTarget | undefined): RecoveryPhrase {
  return RecoveryPhrase.parse(/"phrase":\s*"([^"]*)"/.exec(text)?.[1] ?? text, target);
}

/**
 * Reads until the phrase is right and the paste is over, or until the user ends it. Whatever is left
 * unread goes to the shell and its history, and no count of words shows that none is to come.
 */
async function askPhrase(target: PhraseTarget | undefined): Promise<string> {
  const output = new Writable({ write: (_chunk, _encoding, next) => next() });
  const input = createInterface({ input: process.stdin, output, terminal: true });
  tell(`Type or paste the ${PHRASE_WORDS} words, which stay hidden. Ctrl-D ends early.`);
  const lines: string[] = [];
  let judged = 0;
  const judge = (): void => {
    if (judged === lines.length) return;
    judged = lines.length;
    const missing = whatIsMissing(lines, target);
    if (missing) tell(missing);
    else input.close();
  };
  const silence = setTimeout(judge, PASTE_GAP_MS);
  const onData = (): void => void silence.refresh();
  process.stdin.on("data", onData);
  try {
    await new Promise((resolve, reject) => {
      input.on("line", (line) => lines.push(line)).on("close", resolve);
      input.on("SIGINT", () => reject(new Error("cancelled; nothing has changed")));
    });
    return lines.join("\n");
  } finally {
    clearTimeout(silence);
    process.stdin.off("data", onData);
    input.close();
  }
}

/** What to tell a user who has entered these lines, or undefined if they are the whole phrase. */
function whatIsMissing(lines: string[], target: PhraseTarget | undefined): string | undefined {
  const text = lines.join("\n");
  if (countWords(text) < PHRASE_WORDS) return `${countWords(text)} of ${PHRASE_WORDS} words so far`;
  try {
    parse(text, target);
  } catch (error) {
    return `So far, ${messageOf(error)}. Enter the rest, or end with Ctrl-D.`;
  }
  // Without a target, a heading and the first words may have passed the checksum by chance.
  const isSure = target || lines.length === 1 || lines.at(-1) === "";
  return isSure ? undefined : "If that is all, press Enter once more.";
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
