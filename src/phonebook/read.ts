import { DensysError, type Refusal } from "../protocol/errors.js";
import { expiryAfterUse, isExpired, needsRenewal } from "../protocol/expiry.js";
import type { FileName } from "../protocol/files.js";
import type { KeyChange } from "../protocol/key-change.js";
import { MAX_BATCH } from "../protocol/limits.js";
import { type FoldedName, foldName } from "../protocol/name.js";
import { quote } from "../protocol/text.js";
import type { FileContent, Found, Lookup } from "../store/lookups.js";
import type { Entry } from "../store/schema.js";
import type { Context } from "./context.js";

export type WithContent<Row extends FileContent> = Row & { content: Uint8Array };

export interface KeyHistoryPage {
  changes: KeyChange[];
  more: boolean;
}

/** The name's row if it is alive. Looking is not yet a use. */
export async function find<Row extends Found>(
  context: Context,
  lookup: Lookup<Row>,
  name: FoldedName,
): Promise<Row | undefined> {
  const row = await lookup.add(name);
  return row && !isExpired(row.expiresAt, context.now()) ? row : undefined;
}

/**
 * Finds a name and, if `isUse` says that it has what the reader came for, counts the use. The
 * renewal is durable before the answer, so no crash can lose a name that was used in time.
 */
export async function read<Row extends Found>(
  context: Context,
  lookup: Lookup<Row>,
  name: FoldedName,
  isUse: (row: Row) => boolean = () => true,
): Promise<Row | undefined> {
  const row = await lookup.add(name);
  const now = context.now();
  if (!row || isExpired(row.expiresAt, now)) return undefined;
  if (!needsRenewal(row.expiresAt, now) || !isUse(row)) return row;
  const expiresAt = expiryAfterUse(now);
  return (await context.store.writes.renew(name, expiresAt)) ? { ...row, expiresAt } : undefined;
}

export function hasContent<Row extends FileContent>(row: Row): row is WithContent<Row> {
  return row.content !== null;
}

export async function readFile<Row extends FileContent>(
  context: Context,
  lookups: Record<FileName, Lookup<Row>>,
  spelling: string,
  file: FileName,
): Promise<WithContent<Row>> {
  const row = await read(context, lookups[file], foldName(spelling), hasContent);
  if (!row) throw nameNotFound(spelling);
  if (!hasContent(row)) throw fileNotFound(spelling, file);
  return row;
}

export async function readEntry(context: Context, spelling: string): Promise<Entry> {
  const entry = await read(context, context.store.lookups.entry, foldName(spelling));
  if (!entry) throw nameNotFound(spelling);
  return entry;
}

export async function readKeyHistory(
  context: Context,
  spelling: string,
  afterRevision: number,
): Promise<KeyHistoryPage> {
  const { lookups, searches } = context.store;
  const version = await find(context, lookups.version, foldName(spelling));
  if (!version) throw nameNotFound(spelling);
  const after = Math.min(afterRevision, version.revision);
  const changes = await searches.keyChanges(version.name, after, MAX_BATCH + 1);
  return { changes: changes.slice(0, MAX_BATCH), more: changes.length > MAX_BATCH };
}

export function nameNotFound(spelling: string): Refusal {
  return new DensysError(
    "name_not_found",
    `there is no name ${quote(spelling)}; check the spelling, or provision it`,
  );
}

export function fileNotFound(spelling: string, file: FileName): Refusal {
  return new DensysError(
    "file_not_found",
    `the name ${quote(spelling)} has no ${file} file; its owner can publish one`,
  );
}
