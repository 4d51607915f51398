import { spawn } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Its input ends when we do. The second try is for a Postgres that was still writing. */
const JANITOR = 'read -r _; rm -rf "$0"; sleep 2; rm -rf "$0"';

/**
 * A private folder that also goes if this process is killed, as test runners' workers are. A
 * Postgres in it then stops by itself within a minute, when it misses its lock file.
 */
export async function temporaryFolder(): Promise<{ path: string; remove(): Promise<void> }> {
  const path = await mkdtemp(join(tmpdir(), "densys-"));
  // In a process group of its own, so that Ctrl-C spares it.
  const janitor = spawn("/bin/sh", ["-c", JANITOR, path], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  const ended = new Promise((done) => janitor.on("close", done).on("error", done));
  return {
    path,
    async remove() {
      try {
        await rm(path, { recursive: true, force: true, maxRetries: 5 });
      } finally {
        janitor.kill("SIGKILL");
        await ended;
      }
    },
  };
}
