import { stat } from "node:fs/promises";
import { nameNotFound } from "../../../phonebook/core/read.js";
import { keysOf, newLogSecrets } from "../../../phonebook/log/labels/keys.js";
import * as blocking from "../../../phonebook/moderation/blocking.js";
import { ownerOf } from "../../../phonebook/write/authorize.js";
import { candidateOf } from "../../../phonebook/write/provision.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { decodeTextStream, quote } from "../../../protocol/base/text.js";
import { formatVerifierKey } from "../../../protocol/log/note.js";
import { foldName } from "../../../protocol/names/name.js";
import { isExpired } from "../../../protocol/records/expiry.js";
import { parseGua } from "../../../protocol/records/gua.js";
import { exportBackup, importBackup } from "../../../store/backup/backup.js";
import { describeDatabase } from "../../../store/connection/destination.js";
import { replaceLog } from "../../../store/log/log-writes.js";
import { writePrivateFile } from "../../home/private-file.js";
import { UsageError } from "../../io/failure.js";
import { streamInput } from "../../io/input.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { writeWholeOutput } from "../../io/output.js";
import { confirm, print, printFitted, progress, tell, warn } from "../../io/terminal.js";
import { keyAsJson, table } from "../common/describe.js";
import { type AdminOptions, checkDatabaseExists, done, query, withStore } from "./admin-store.js";

export * from "./admin-access.js";
export { ds, rollover } from "./admin-dnssec.js";
export type { AdminOptions };

/** Looking does not count as a use of the name. */
export async function show(name: string, options: AdminOptions): Promise<void> {
  const facts = await query(options, async (store) => {
    const now = new Date();
    const { blocked } = await store.registry.obstacles(candidateOf(name), now);
    const entry = await store.lookups.entry.add(foldName(name));
    if (!entry && !blocked) throw nameNotFound(name);
    return {
      name: entry?.displayName ?? name,
      state: blocked
        ? "blocked"
        : entry && isExpired(entry.expiresAt, now)
          ? "expired"
          : "provisioned",
      ...(entry && {
        ...keyAsJson(ownerOf(entry)),
        registrationId: toHex(entry.registrationId),
        revision: entry.revision,
        locked: entry.locked,
        recoveryKey: entry.recoveryKey ? toHex(entry.recoveryKey) : undefined,
        recoveryCounter: entry.recoveryCounter || undefined,
        createdAt: entry.createdAt.toISOString(),
        expiresAt: entry.expiresAt.toISOString(),
        fingerprint: entry.pkiFingerprint ?? undefined,
        address: entry.gua ? parseGua(entry.gua).address : undefined,
      }),
    };
  });
  if (options.json) print(JSON.stringify(facts));
  else print(...table(Object.entries(facts).map(([label, value]) => [label, value?.toString()])));
}

export async function remove(name: string, options: AdminOptions): Promise<void> {
  const candidate = candidateOf(name);
  if (!options.yes)
    await confirm(`Remove the name ${quote(name)} and all its files ${where(options)}?`);
  await query(options, async ({ registry, pgpTakedown }) => {
    // For a later block, which could no longer tell from the name's history.
    await pgpTakedown.notePastKeys(candidate.name);
    if (!(await registry.evict(candidate, undefined))) throw nameNotFound(name);
  });
  done(
    options,
    { name, removed: true },
    `Removed ${quote(name)} ${where(options)}. Anyone can provision it again.`,
  );
}

export async function block(name: string, options: AdminOptions): Promise<void> {
  foldName(name);
  if (!options.yes) {
    await confirm(
      `Remove the name ${quote(name)}, if it exists, and block it and its OpenPGP keys ${where(options)}?`,
    );
  }
  const result = await query(options, (store) => blocking.blockName(store, name, new Date()));
  done(
    options,
    { name, blocked: true, ...result },
    `${result.removed ? "Removed and blocked" : "Blocked"} ${quote(name)} ${where(options)}.`,
  );
  if (!options.json) printFitted(result.keys.map(describeBlock));
  const left = result.sharedKeys.map(
    ({ fingerprint, others }) => `${fingerprint} (${others.map(quote).join(", ")})`,
  );
  if (left.length === 0) return;
  throw new Error(
    `the name is blocked, but other names have put up the same OpenPGP keys, which are still served: ${left.join(", ")}; unless it copied them from their owners, run densys admin block-key on each`,
  );
}

export async function unblock(name: string, options: AdminOptions): Promise<void> {
  const wasBlocked = await query(options, async ({ registry, pgpTakedown }) => {
    await pgpTakedown.unblock({ name: foldName(name) });
    return registry.unblock(foldName(name));
  });
  if (!wasBlocked) throw new Error(`the name ${quote(name)} is not blocked`);
  done(options, { name, blocked: false }, `Unblocked ${quote(name)}.`);
}

export async function blockKey(text: string, options: AdminOptions): Promise<void> {
  const fingerprint = fingerprintArgument(text);
  if (!options.yes)
    await confirm(`Erase the key ${fingerprint} under every name, and block it ${where(options)}?`);
  const result = await query(options, (store) => blocking.blockKey(store, fingerprint, new Date()));
  done(options, { ...result, blocked: true }, describeBlock(result));
}

export async function unblockKey(text: string, options: AdminOptions): Promise<void> {
  const fingerprint = fingerprintArgument(text);
  if (!(await query(options, ({ pgpTakedown }) => pgpTakedown.unblock({ fingerprint }))))
    throw new Error(`the key ${fingerprint} is not blocked`);
  done(options, { fingerprint, blocked: false }, `Unblocked the key ${fingerprint}.`);
}

function fingerprintArgument(text: string): string {
  const digits = text.replace(/\s/g, "").replace(/^0x/i, "").toUpperCase();
  if (/^([0-9A-F]{40}|[0-9A-F]{64})$/.test(digits)) return digits;
  throw new UsageError(`${quote(text)} is no OpenPGP fingerprint; give all 40 or 64 hex digits`);
}

function describeBlock({ fingerprint, files, revocation }: blocking.BlockedKey): string {
  const fate = {
    kept: "Only its revocation is still served.",
    erased: "Its revocation held text and is erased too, so gpg cannot learn of it here.",
    none: "Nothing of it is served.",
  }[revocation];
  const removed = files > 0 ? `, and took it from ${files} name${files === 1 ? "" : "s"}` : "";
  return `Blocked the key ${fingerprint}${removed}. ${fate}`;
}

export async function exportTo(path: string | undefined, options: AdminOptions): Promise<void> {
  const toStdout = path === undefined || path === "-";
  if (toStdout && process.stdout.isTTY)
    throw new UsageError("name a file for the backup, or pipe it");
  // The finished file is renamed into place, which must not happen to a device or a pipe.
  if (!toStdout && (await stat(path).catch(() => undefined))?.isFile() === false) {
    throw new UsageError(`${quote(path)} is not a regular file; name one, or use standard output`);
  }
  checkDatabaseExists(options);
  const interrupted = untilInterrupted();
  const exportWith = (write: (text: string) => Promise<void>): Promise<number> =>
    withRowProgress("Exporting", interrupted, (onProgress) =>
      withStore(options, interrupted, (_store, url) => exportBackup(url, write, onProgress)),
    );
  const rows = await (toStdout
    ? writeWholeOutput(exportWith)
    : writePrivateFile(path, "replace", (file) => exportWith((text) => file.writeFile(text))));
  if (toStdout) tell(`Exported ${rows} rows.`);
  else done(options, { path, rows }, `Exported ${rows} rows to ${path}.`);
}

const OLDER_LOG =
  "if any server ran after this backup was taken, even idly, its log lacks epochs that clients and witnesses have seen, and they will refuse it as forked (exit code 4). In that case run densys admin new-log before you start a server, and see docs/incidents.md";
const NO_LOG =
  "this backup has no transparency log, so a server begins a new one. Clients that have seen another exit with 4 until their users run densys trust-log; see docs/incidents.md";

export async function importFrom(path: string | undefined, options: AdminOptions): Promise<void> {
  const interrupted = untilInterrupted();
  const { rows, hasLog } = await withRowProgress("Importing", interrupted, (onProgress) =>
    withStore(options, interrupted, (_store, url) =>
      importBackup(url, decodeTextStream(streamInput(path)), onProgress),
    ),
  );
  done(options, { rows, hasLog }, `Imported ${rows} rows.`);
  warn(hasLog ? OLDER_LOG : NO_LOG);
}

export async function newLog(_argument: unknown, options: AdminOptions): Promise<void> {
  checkDatabaseExists(options);
  if (!options.yes) {
    await confirm(
      `Discard the log ${where(options)} and begin another, which every client and witness has to accept?`,
    );
  }
  const secrets = newLogSecrets();
  await withStore(options, untilInterrupted(), (_store, url) => replaceLog(url, secrets));
  const key = formatVerifierKey(keysOf(secrets).signer);
  done(
    options,
    { key },
    `Began a new log, into which the server imports every name. Give its key to your witnesses and users: ${key}`,
  );
}

function withRowProgress<T>(
  label: string,
  interrupted: AbortSignal,
  work: (onProgress: (rows: number) => void) => Promise<T>,
): Promise<T> {
  const shown = progress(label);
  return work((rows) => {
    // So that an import does not go on to commit while we clean up.
    interrupted.throwIfAborted();
    shown.update(`${rows} rows`);
  }).finally(() => shown.done());
}

/** Says which database is meant, without its password. */
function where({ databaseUrl, dataDir }: AdminOptions): string {
  return `in ${databaseUrl ? describeDatabase(databaseUrl) : dataDir}`;
}
