import { mkdir, open } from "node:fs/promises";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const RETRY_MS = 5;
const TIMEOUT_MS = 30_000;

/** Runs `work` while no other process does for this path. The kernel frees a dead one's lock. */
export async function whileLocked<T>(path: string, work: () => Promise<T>): Promise<T> {
  // The addon has no build for some small devices, where the commands must still run.
  const addon = await import("fs-native-extensions").catch(() => undefined);
  // A folder that cannot hold the lock cannot be written to, which the work itself reports.
  const file = await mkdir(dirname(path), { recursive: true, mode: 0o700 })
    .then(() => open(path, "a", 0o600))
    .catch(() => undefined);
  try {
    const deadline = Date.now() + TIMEOUT_MS;
    while (addon && file && !addon.tryLock(file.fd)) {
      if (Date.now() > deadline)
        throw new Error(`another densys command is holding ${path}; let it finish, or end it`);
      await sleep(RETRY_MS);
    }
    return await work();
  } finally {
    await file?.close();
  }
}
