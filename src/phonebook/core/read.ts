import { DensysError, isRefusal, type Refusal } from "../../protocol/base/errors.js";
import { MAX_BATCH } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import type { KeyChange, RecoveryChange } from "../../protocol/records/changes.js";
import { expiryAfterUse, isExpired, needsRenewal } from "../../protocol/records/expiry.js";
import { FILE_NAMES, type FileName } from "../../protocol/records/files.js";
import type { FileContent, Found, Lookup, ProvenFile } from "../../store/names/lookups.js";
import type { Entry } from "../../store/tables/names.js";
import type { Context } from "./context.js";

export type WithContent<Row extends FileContent> = Row & { content: Uint8Array };

export interface FileLookup {
  name: string;
  file: FileName;
}

export interface HistoryPage<Change> {
  changes: Change[];
  more: boolean;
}

/** The name's row unless it has expired. Unlike `read`, this never renews the name. */
export function find<Row extends Found>(
  context: Context,
  lookup: Lookup<Row>,
  name: FoldedName,
): Promise<Row | undefined> {
  return read(context, lookup, name, () => false);
}

/** Finds a name and, if `isUse` says that it has what the reader came for, renews it. */
export async function read<Row extends Found>(
  context: Context,
  lookup: Lookup<Row>,
  name: FoldedName,
  isUse: (row: Row) => boolean = () => true,
): Promise<Row | undefined> {
  return use(context, await lookup.add(name), context.now(), isUse);
}

/**
 * A renewal is durable before the answer, so no crash can lose a name that was used in time.
 * Most reads need none, and then the result is synchronous.
 */
function use<Row extends Found>(
  { store }: Context,
  row: Row | undefined,
  now: Date,
  isUse: (row: Row) => boolean,
): Row | undefined | Promise<Row | undefined> {
  if (!row || isExpired(row.expiresAt, now)) return undefined;
  if (!needsRenewal(row.expiresAt, now) || !isUse(row)) return row;
  const expiresAt = expiryAfterUse(now);
  return store.writes
    .renew(row.name, expiresAt)
    .then((alive) => (alive ? { ...row, expiresAt } : undefined));
}

export function hasContent<Row extends FileContent>(row: Row): row is WithContent<Row> {
  return row.content !== null;
}

export async function readFile<Row extends FileContent>(
  context: Context,
  lookups: Record<FileName, Lookup<Row>>,
  wanted: FileLookup,
): Promise<WithContent<Row>> {
  const stored = await lookups[wanted.file].add(foldName(wanted.name));
  const row = use(context, stored, context.now(), hasContent);
  const found = fileIn(row instanceof Promise ? await row : row, wanted);
  if (found instanceof Error) throw found;
  return found;
}

/** `readFile` for many, with one promise for each kind of file and not several for each name. */
export async function readFiles(
  context: Context,
  lookups: (FileLookup | Refusal)[],
): Promise<(WithContent<ProvenFile> | Refusal)[]> {
  const names: Record<FileName, FoldedName[]> = { key: [], pki: [], gua: [] };
  const places = lookups.map((wanted) => {
    if (wanted instanceof Error) return wanted;
    try {
      return { wanted, index: names[wanted.file].push(foldName(wanted.name)) - 1 };
    } catch (error) {
      return asRefusal(error);
    }
  });
  const { provenFile } = context.store.lookups;
  const rows = await Promise.all(FILE_NAMES.map((file) => provenFile[file].addAll(names[file])));
  const now = context.now();
  return Promise.all(
    places.map((place) => {
      if (place instanceof Error) return place;
      const { wanted, index } = place;
      const row = use(context, rows[FILE_NAMES.indexOf(wanted.file)]?.[index], now, hasContent);
      return row instanceof Promise
        ? row.then((renewed) => fileIn(renewed, wanted), asRefusal)
        : fileIn(row, wanted);
    }),
  );
}

function fileIn<Row extends FileContent>(
  row: Row | undefined,
  { name, file }: FileLookup,
): WithContent<Row> | Refusal {
  if (!row) return nameNotFound(name);
  return hasContent(row) ? row : fileNotFound(name, file);
}

function asRefusal(error: unknown): Refusal {
  if (isRefusal(error)) return error;
  throw error;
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
): Promise<HistoryPage<KeyChange>> {
  const { lookups, searches } = context.store;
  const version = await find(context, lookups.version, foldName(spelling));
  if (!version) throw nameNotFound(spelling);
  const after = Math.min(afterRevision, version.revision);
  return pageOf(await searches.keyChanges(version.name, after, MAX_BATCH + 1));
}

export async function readRecoveryHistory(
  context: Context,
  spelling: string,
  afterCounter: number,
): Promise<HistoryPage<RecoveryChange>> {
  const { lookups, recoveries } = context.store;
  const version = await find(context, lookups.version, foldName(spelling));
  if (!version) throw nameNotFound(spelling);
  const after = Math.min(afterCounter, Number.MAX_SAFE_INTEGER);
  return pageOf(await recoveries.history(version.name, after, MAX_BATCH + 1));
}

function pageOf<Change>(changes: Change[]): HistoryPage<Change> {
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
