import { once } from "node:events";
import { closeSync, fstatSync, openSync } from "node:fs";
import { devNull } from "node:os";
import type { Duplex } from "node:stream";

const STDOUT = 1;

/** Joins stdin and stdout to a stream, as netcat does, until both directions have ended. */
export async function joinStdio(stream: Duplex): Promise<void> {
  process.stdin.on("error", (error) => stream.destroy(error));
  stream.on("end", () => process.stdout.write("", closeStdout));
  process.stdin.pipe(stream).pipe(process.stdout, { end: false });
  try {
    await once(stream, "close");
  } finally {
    process.stdin.destroy();
  }
}

/** Node never closes stdout, but its reader may wait for the end before it ends our stdin. */
function closeStdout(): void {
  const stdout = fstatSync(STDOUT);
  if (stdout.isSocket()) process.stdout.end();
  if (!stdout.isFIFO()) return;
  closeSync(STDOUT);
  // Takes the number, so that no other file gets it.
  openSync(devNull, "w");
}
