import { onTestFinished } from "vitest";
import { tempDir, tempFile } from "./files.js";
import { succeed } from "./processes.js";

/** Goes before a command, to give it the shell's redirections. */
export const redirected = (how) => ["sh", "-c", `exec "$@" ${how}`, "sh"];

/** Goes before a command, which `script` runs as "$@" in a folder that holds 4096 bytes. */
export function onSmallDisk(script) {
  const mount = 'mount -t tmpfs -o size=4096 none "$0" && cd "$0" || exit 99';
  return ["unshare", "--mount", "sh", "-c", `${mount}; ${script}`, tempDir()];
}

/** A block device for this test, with the file that backs it. */
export async function loopDevice(content) {
  const file = tempFile(content);
  const path = (await succeed(["losetup", "--find", "--show", file])).stdout.trim();
  onTestFinished(() => succeed(["losetup", "--detach", path]));
  return { path, file };
}
