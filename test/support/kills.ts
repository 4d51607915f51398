import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

// Kills a command that runs in the test's process. From the fatal moment on, nothing that it does
// reaches its files or the server, so its `finally` blocks clean up as little as after a SIGKILL.

const FILE_CHANGES = ["open", "link", "rename", "rm"];
const NAME_CHANGES = /\/(Provision|Rotate|Recover|Delete|UndoRotation)$/;

/**
 * Runs `command`, and kills it before its file operation number `at` under `folder`. With `delay`,
 * it dies as it sends a change of the name, and `request` delivers that later.
 */
export async function killing(folder, { at = Infinity, delay = false }, command) {
  const outcome = { operations: 0, killed: false, request: undefined };
  const real = { ...fs.promises, fetch };
  for (const name of FILE_CHANGES) {
    fs.promises[name] = async (path, ...more) => {
      if (String(path).startsWith(folder) && more[0] !== "r" && more[0] !== "a") {
        outcome.killed ||= outcome.operations++ === at;
        if (outcome.killed) throw new Error("killed");
      }
      return real[name](path, ...more);
    };
  }
  globalThis.fetch = async (url, init) => {
    if (!outcome.killed && delay && NAME_CHANGES.test(url)) {
      outcome.killed = true;
      outcome.request = () => real.fetch(url, { ...init, signal: undefined });
    }
    // An answer that the client does not retry.
    if (outcome.killed) return Response.json({ code: "permission_denied" }, { status: 403 });
    return real.fetch(url, init);
  };
  syncBuiltinESMExports();
  try {
    return Object.assign(outcome, { result: await command() });
  } finally {
    for (const name of FILE_CHANGES) fs.promises[name] = real[name];
    globalThis.fetch = real.fetch;
    syncBuiltinESMExports();
  }
}
