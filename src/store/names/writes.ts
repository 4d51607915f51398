import { and, eq, type SQL, sql } from "drizzle-orm";
import { Batcher } from "../../protocol/base/batcher.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { KeyChange } from "../../protocol/records/changes.js";
import {
  checkDeadline,
  type Database,
  isDataError,
  withinDeadline,
} from "../connection/database.js";
import { type Entry, keyChanges, names } from "../tables/names.js";
import { ledgerIn, type Payment } from "./allowances.js";
import type { ChangeFeed } from "./change-feed.js";
import type { Version } from "./lookups.js";

export type Patch = Partial<Entry>;

interface Update {
  checked: Version;
  patch: Patch;
  deadline: number;
}

interface Renewal {
  name: FoldedName;
  expiresAt: Date;
}

/** The files whose writes are frequent, and so share commits. */
const BATCHED_FILES = ["gua", "key"] as const;
type BatchedFile = (typeof BATCHED_FILES)[number];

// Both statements skip locked rows, so a batch neither waits for one row nor deadlocks with
// another batch. Whatever a batch leaves undone is then tried alone. A batch can still wait for a
// lock on the whole table, so Postgres checks each write's deadline.

const MAX_INT = 2 ** 31 - 1;

const storeMany = (file: BatchedFile): string => `
  update names set
    revision = write.revision + 1, ${file} = write.content, ${file}_proof = write.proof,
    last_request = write.request, refuses_bare_rotation = refuses_bare_rotation or write.refuses,
    expires_at = $8::timestamptz
  from unnest($1::text[], $2::bytea[], $3::bigint[], $4::bytea[], $5::bytea[], $6::bytea[], $7::bool[], $9::int[])
    with ordinality as write(name, registration_id, revision, content, proof, request, refuses, ms_left, position)
  cross join lateral (
    select ctid from names
    where name = write.name and registration_id = write.registration_id and revision = write.revision
    for no key update skip locked
  ) as unchanged
  where names.ctid = unchanged.ctid and clock_timestamp() < now() + write.ms_left * interval '1 ms'
  returning write.position::int`;

const STORE_MANY = { gua: storeMany("gua"), key: storeMany("key") };

/** The fields that `storeMany` sets. */
const ROUTINE = ["revision", "lastRequest", "refusesBareRotation", "expiresAt"];
const STORED = {
  gua: new Set(["gua", "guaProof", ...ROUTINE]),
  key: new Set(["key", "keyProof", ...ROUTINE]),
};

const RENEW_MANY = `
  update names set expires_at = greatest(expires_at, $2::timestamptz)
  where ctid = any(array(
    select ctid from names where name = any($1::text[]) for no key update skip locked
  ))
  returning name`;

/**
 * Changes to existing names. Each is conditional on the version that it was checked against and
 * answers false if the name has changed since. Concurrent ones share a commit.
 */
export class Writes {
  readonly #database: Database;
  readonly #feed: ChangeFeed;
  readonly #fileWrites = {
    gua: new Batcher<Update, boolean>((updates) => this.#storeMany("gua", updates)),
    key: new Batcher<Update, boolean>((updates) => this.#storeMany("key", updates)),
  };
  readonly #described = new Set<BatchedFile>();
  readonly #renewals = new Batcher<Renewal, boolean>((renewals) => this.#renewMany(renewals));

  constructor(database: Database, feed: ChangeFeed) {
    this.#database = database;
    this.#feed = feed;
  }

  async update(checked: Version, patch: Patch, deadline = Infinity): Promise<boolean> {
    const file = BATCHED_FILES.find((candidate) => onlyStores(patch, candidate));
    const done =
      (file && (await this.#fileWrites[file].add({ checked, patch, deadline }))) ||
      (await affectsRow(
        this.#database.commitBefore(deadline, (orm) =>
          orm.update(names).set(patch).where(isAt(checked)),
        ),
      ));
    return this.#announce(checked.name, done);
  }

  /** An update that adds to the key history, or has to be paid for. */
  async updateKeeping(
    checked: Version,
    patch: Patch,
    change: KeyChange | undefined,
    payment: Payment | undefined,
    deadline?: number,
  ): Promise<boolean> {
    const transaction = this.#database.general.transaction(async (orm) => {
      if (payment) {
        const { name } = names;
        const held = await orm
          .select({ name })
          .from(names)
          .where(isAt(checked))
          .for("no key update");
        if (held.length === 0) return { count: 0 };
        await payment(ledgerIn(orm));
      }
      const { count } = await orm.update(names).set(patch).where(isAt(checked));
      if (count > 0 && change)
        await orm.insert(keyChanges).values({ name: checked.name, ...change });
      checkDeadline(deadline);
      return { count };
    });
    return this.#announce(checked.name, await affectsRow(transaction));
  }

  async remove(checked: Version, deadline?: number): Promise<boolean> {
    const done = await affectsRow(
      this.#database.commitBefore(deadline, (orm) => orm.delete(names).where(isAt(checked))),
    );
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

  async #storeMany(file: BatchedFile, updates: Update[]): Promise<boolean[]> {
    if (!this.#described.has(file)) {
      // The driver asks about a new statement in a transaction of its own. If that waited for a
      // lock, the time that we say is left would be stale. So the first run has no writes.
      await this.#runBatch(STORE_MANY[file], [[], [], [], [], [], [], [], null, []]);
      this.#described.add(file);
    }
    const now = performance.now();
    const proof = `${file}Proof` as const;
    const done = await this.#runBatch(STORE_MANY[file], [
      updates.map(({ checked }) => checked.name),
      updates.map(({ checked }) => checked.registrationId),
      updates.map(({ checked }) => checked.revision),
      updates.map(({ patch }) => patch[file]),
      updates.map(({ patch }) =>
        patch[proof] ? names[proof].mapToDriverValue(patch[proof]) : null,
      ),
      updates.map(({ patch }) => patch.lastRequest),
      updates.map(({ patch }) => patch.refusesBareRotation === true),
      updates.at(-1)?.patch.expiresAt?.toISOString(),
      updates.map(({ deadline }) => Math.floor(Math.min(deadline - now, MAX_INT))),
    ]);
    return updates.map((_, index) => done.has(index + 1));
  }

  async #renewMany(renewals: Renewal[]): Promise<boolean[]> {
    const wanted = renewals.map(({ name }) => name);
    const done = await this.#runBatch(RENEW_MANY, [
      wanted,
      renewals.at(-1)?.expiresAt.toISOString(),
    ]);
    return wanted.map((name) => done.has(name));
  }

  /** Gives the first column of each returned row. */
  async #runBatch(statement: string, parameters: unknown[]): Promise<Set<unknown>> {
    try {
      const client = this.#database.batches.$client;
      const rows = await withinDeadline(
        client.unsafe(statement, parameters as never[], { prepare: true }).values(),
      );
      return new Set(rows.map(([first]) => first));
    } catch (error) {
      // One item's fault: alone, it fails and the others succeed.
      if (isDataError((error as Error).cause)) return new Set();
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

function onlyStores(patch: Patch, file: BatchedFile): boolean {
  return Boolean(patch[file]) && Object.keys(patch).every((field) => STORED[file].has(field));
}
