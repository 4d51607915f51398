import { randomUUID } from "node:crypto";
import { eq, sql } from "drizzle-orm";
import { Batcher } from "../protocol/base/batcher.js";
import { type Orm, withinDeadline } from "./connection/database.js";
import { spentChallenges } from "./tables/names.js";

/** A commit that gave up waiting for the synchronous standby is visible, yet a failover loses it. */
export class Standby {
  readonly #waits: Batcher<void, void>;

  constructor(orm: Orm) {
    this.#waits = new Batcher<void, void>((waits) => withinDeadline(probe(orm)).then(() => waits));
  }

  /** Returns once the synchronous standby, if there is one, has all that has been read so far. */
  caughtUp(): Promise<void> {
    return this.#waits.add();
  }
}

/** Only a commit that wrote something waits, and the standby receives commits in order. */
async function probe(orm: Orm): Promise<void> {
  const [setting] = await orm.execute<{ standbys: string }>(
    sql`select current_setting('synchronous_standby_names') as standbys`,
  );
  if (!setting?.standbys) return;
  await orm.transaction(async (transaction) => {
    const id = randomUUID();
    await transaction.insert(spentChallenges).values({ id, expiresAt: new Date() });
    await transaction.delete(spentChallenges).where(eq(spentChallenges.id, id));
  });
}
