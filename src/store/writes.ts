import { and, eq, getTableColumns, type SQL, sql } from "drizzle-orm";
import type { KeyChange } from "../protocol/key-change.js";
import type { FoldedName } from "../protocol/name.js";
import { Batcher } from "./batcher.js";
import type { ChangeFeed } from "./change-feed.js";
import { type Database, isDataError, withinDeadline } from "./database.js";
import type { Version } from "./lookups.js";
import { type Entry, keyChanges, names } from "./schema.js";

const FIXED = [
  "name",
  "displayName",
  "registrationId",
  "createdAt",
  "foldedSkeleton",
  "spelledSkeleton",
  "dnsKey",
] as const;

export type Patch = Partial<Omit<Entry, (typeof FIXED)[number]>>;

interface Update {
  checked: Version;
  patch: Patch;
}

interface Renewal {
  name: FoldedName;
  expiresAt: Date;
}

const COLUMNS = getTableColumns(names);
const PATCHABLE = Object.entries(COLUMNS)
  .filter(([field]) => !(FIXED as readonly string[]).includes(field))
  .map(([, column]) => column.name)
  .join(", ");

// Both statements skip locked rows, so a batch neither waits for one row nor deadlocks with
// another batch. Whatever a batch leaves undone is then tried alone.

const UPDATE_MANY = `
  with ready as (
    select c.index, c.name, c.patch
    from jsonb_to_recordset($1::jsonb)
      as c(index int, name text, registration_id bytea, revision bigint, patch jsonb)
    cross join lateral (
      select from names
      where name = c.name and registration_id = c.registration_id and revision = c.revision
      for no key update skip locked
    ) as unchanged
  )
  update names set (${PATCHABLE}) = (select ${PATCHABLE} from jsonb_populate_record(names, patch))
  from ready where names.name = ready.name
  returning ready.index`;

const RENEW_MANY = `
  update names set expires_at = greatest(expires_at, $2::timestamptz)
  where name in (select name from names where name = any($1::text[]) for no key update skip locked)
  returning name`;

/**
 * Changes to existing names. Each is conditional on the version that it was checked against and
 * answers false if the name has moved on. Concurrent ones share a commit.
 */
export class Writes {
  readonly #database: Database;
  readonly #feed: ChangeFeed;
  readonly #updates = new Batcher<Update, boolean>((updates) => this.#updateMany(updates));
  readonly #renewals = new Batcher<Renewal, boolean>((renewals) => this.#renewMany(renewals));

  constructor(database: Database, feed: ChangeFeed) {
    this.#database = database;
    this.#feed = feed;
  }

  async update(checked: Version, patch: Patch): Promise<boolean> {
    const done =
      (await this.#updates.add({ checked, patch })) ||
      (await affectsRow(this.#database.general.update(names).set(patch).where(isAt(checked))));
    return this.#announce(checked.name, done);
  }

  async changeKey(checked: Version, patch: Patch, change: KeyChange): Promise<boolean> {
    const transaction = this.#database.general.transaction(async (orm) => {
      const { count } = await orm.update(names).set(patch).where(isAt(checked));
      if (count > 0) await orm.insert(keyChanges).values({ name: checked.name, ...change });
      return { count };
    });
    return this.#announce(checked.name, await affectsRow(transaction));
  }

  async remove(checked: Version): Promise<boolean> {
    const done = await affectsRow(this.#database.general.delete(names).where(isAt(checked)));
    return this.#announce(checked.name, done);
  }

  /** Answers false if the name is gone. */
  async renew(name: FoldedName, expiresAt: Date): Promise<boolean> {
    if (await this.#renewals.add({ name, expiresAt })) return true;
    const later = sql`greatest(${names.expiresAt}, ${expiresAt.toISOString()})`;
    return affectsRow(
      this.#database.general.update(names).set({ expiresAt: later }).where(eq(names.name, name)),
    );
  }

  async #updateMany(updates: Update[]): Promise<boolean[]> {
    const rows = updates.map(({ checked, patch }, index) => ({
      index,
      name: checked.name,
      registration_id: asJson(checked.registrationId),
      revision: checked.revision,
      patch: patchAsJson(patch),
    }));
    const done = await this.#runBatch(UPDATE_MANY, [JSON.stringify(rows)]);
    return updates.map((_, index) => done.has(index));
  }

  async #renewMany(renewals: Renewal[]): Promise<boolean[]> {
    const latest = new Date(Math.max(...renewals.map(({ expiresAt }) => expiresAt.getTime())));
    const wanted = renewals.map(({ name }) => name);
    const done = await this.#runBatch(RENEW_MANY, [wanted, latest.toISOString()]);
    return wanted.map((name) => done.has(name));
  }

  /** Gives the first column of each returned row. */
  async #runBatch(statement: string, parameters: (string | string[])[]): Promise<Set<unknown>> {
    try {
      const client = this.#database.batches.$client;
      const rows = await client.unsafe(statement, parameters, { prepare: true }).values();
      return new Set(rows.map(([first]) => first));
    } catch (error) {
      // One item's fault: alone, it fails and the others succeed.
      if (isDataError(error)) return new Set();
      throw error;
    }
  }

  #announce(name: FoldedName, done: boolean): boolean {
    if (done) this.#feed.announce(name);
    return done;
  }
}

function isAt({ name, registrationId, revision }: Version): SQL | undefined {
  return and(
    eq(names.name, name),
    eq(names.registrationId, registrationId),
    eq(names.revision, revision),
  );
}

async function affectsRow(query: PromiseLike<{ count: number }>): Promise<boolean> {
  return (await withinDeadline(query)).count > 0;
}

function patchAsJson(patch: Patch): Record<string, unknown> {
  const json: Record<string, unknown> = {};
  for (const [field, value] of Object.entries(patch)) {
    const column = COLUMNS[field as keyof Patch];
    json[column.name] = value === null ? null : asJson(column.mapToDriverValue(value));
  }
  return json;
}

function asJson(value: unknown): unknown {
  if (!(value instanceof Uint8Array)) return value;
  return `\\x${Buffer.from(value.buffer, value.byteOffset, value.length).toString("hex")}`;
}
