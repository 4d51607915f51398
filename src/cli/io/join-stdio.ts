import { once } from "node:events";
import { closeSync, fstatSync, openSync } from "node:fs";
import { devNull } from "node:os";
import type { Channel } from "../../peer/index.js";
import { cannotRead, standardInput } from "./input.js";
import { STDOUT, stdoutIsStream, writeWholeOutput } from "./output.js";

/** Joins stdin and stdout to a channel, as netcat does, until both directions have ended. */
export async function joinStdio(channel: Channel): Promise<void> {
  const input = standardInput();
  input.on("error", (error) => channel.destroy(cannotRead(undefined, error))).pipe(channel);
  const stored = writeWholeOutput(async (write) => {
    for await (const chunk of channel.iterator({ destroyOnReturn: false })) await write(chunk);
  });
  channel.holdReceipt(stored);
  try {
    await Promise.all([stored.then(closeStdout), once(channel, "close")]);
  } finally {
    input.destroy();
  }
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
