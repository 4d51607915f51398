import { once } from "node:events";
import { closeSync, fstatSync, openSync } from "node:fs";
import { devNull } from "node:os";
import type { Channel } from "../../peer/index.js";
import { cannotRead, describeSize, standardInput } from "./input.js";
import { STDOUT, stdoutIsStream, writeWholeOutput } from "./output.js";
import { progress } from "./terminal.js";

/** A transfer is long once it has lasted this long, and has moved more than a person types. */
const [LONG_MS, LONG_BYTES] = [1000, 65_536];

/** Joins stdin and stdout to a channel, as netcat does, until both directions have ended. */
export async function joinStdio(channel: Channel, showsProgress = false): Promise<void> {
  const input = standardInput();
  input.on("error", (error) => channel.destroy(cannotRead(undefined, error))).pipe(channel);
  const moved = { sent: 0, received: 0 };
  input.on("data", ({ length }) => {
    moved.sent += length;
  });
  const stored = writeWholeOutput(async (write) => {
    for await (const chunk of channel.iterator({ destroyOnReturn: false })) {
      moved.received += chunk.length;
      await write(chunk);
    }
  });
  channel.holdReceipt(stored);
  const hideProgress = showsProgress ? showProgress(moved) : undefined;
  try {
    await Promise.all([stored.then(closeStdout), once(channel, "close")]);
  } finally {
    hideProgress?.();
    input.destroy();
  }
}

function showProgress(moved: { sent: number; received: number }): () => void {
  const line = progress("transfer");
  let [before, isShown] = [0, false];
  const timer = setInterval(() => {
    const { sent, received } = moved;
    const rate = describeSize(Math.round(((sent + received - before) * 1000) / LONG_MS));
    before = sent + received;
    // The line would overwrite what the peer prints on the same terminal.
    if (before < LONG_BYTES || (received > 0 && process.stdout.isTTY)) return;
    isShown = true;
    line.update(`${describeSize(sent)} sent, ${describeSize(received)} received, ${rate}/s`);
  }, LONG_MS);
  return () => {
    clearInterval(timer);
    if (isShown) line.done();
  };
}

/** Node never closes stdout, but its reader may wait for the end before it ends our stdin. */
function closeStdout(): void {
  if (!stdoutIsStream()) return;
  const stdout = fstatSync(STDOUT);
  if (stdout.isSocket()) process.stdout.end();
  if (!stdout.isFIFO()) return;
  closeSync(STDOUT);
  // Takes the number, so that no other file gets it.
  openSync(devNull, "w");
}
