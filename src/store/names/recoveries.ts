import { and, asc, eq, gt } from "drizzle-orm";
import type { FoldedName } from "../../protocol/names/name.js";
import type { RecoveryChange } from "../../protocol/records/changes.js";
import { type Database, withinDeadline } from "../connection/database.js";
import { type Entry, names, recoveryChanges } from "../tables/names.js";
import { type Ledger, ledgerIn } from "./allowances.js";
import type { ChangeFeed } from "./change-feed.js";
import type { Patch } from "./writes.js";

export interface RecoveryStep {
  patch: Patch;
  revision: number;
  change?: RecoveryChange;
}

/** Recoveries and changes of recovery keys. */
export class Recoveries {
  readonly #database: Database;
  readonly #feed: ChangeFeed;

  constructor(database: Database, feed: ChangeFeed) {
    this.#database = database;
    this.#feed = feed;
  }

  /** `decide` runs while nobody else can change the name. Answers undefined if the name is gone. */
  async change(
    name: FoldedName,
    decide: (
      entry: Entry,
      last: RecoveryChange | undefined,
      ledger: Ledger,
    ) => Promise<RecoveryStep>,
  ): Promise<RecoveryStep | undefined> {
    const isName = eq(names.name, name);
    const transaction = this.#database.general.transaction(async (orm) => {
      const [entry] = await orm.select().from(names).where(isName).for("no key update");
      if (!entry) return undefined;
      const isLast = and(
        eq(recoveryChanges.name, name),
        eq(recoveryChanges.counter, entry.recoveryCounter),
      );
      const [last] = await orm.select().from(recoveryChanges).where(isLast);
      const step = await decide(entry, last, ledgerIn(orm));
      await orm.update(names).set(step.patch).where(isName);
      if (step.change) await orm.insert(recoveryChanges).values({ name, ...step.change });
      return step;
    });
    const step = await withinDeadline(transaction);
    if (step) this.#feed.announce(name);
    return step;
  }

  history(name: FoldedName, afterCounter: number, limit: number): Promise<RecoveryChange[]> {
    const query = this.#database.batches
      .select()
      .from(recoveryChanges)
      .where(and(eq(recoveryChanges.name, name), gt(recoveryChanges.counter, afterCounter)))
      .orderBy(asc(recoveryChanges.counter))
      .limit(limit);
    return withinDeadline(query);
  }
}
