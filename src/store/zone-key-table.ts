import { sql } from "drizzle-orm";
import { type Orm, withinDeadline } from "./connection/database.js";
import { zoneKeys } from "./tables/names.js";

export type ZoneKey = typeof zoneKeys.$inferSelect;

/** The keys that sign the DNS zone. */
export class ZoneKeyTable {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  all(): Promise<ZoneKey[]> {
    return withinDeadline(this.#orm.select().from(zoneKeys).orderBy(zoneKeys.role));
  }

  /** Stores what `change` makes of the keys. Changes take turns, and do not hold up readers. */
  async replace(change: (keys: ZoneKey[]) => ZoneKey[]): Promise<ZoneKey[]> {
    const work = this.#orm.transaction(async (orm) => {
      await orm.execute(sql`lock table ${zoneKeys} in exclusive mode`);
      const before = await orm.select().from(zoneKeys);
      let keys: ZoneKey[];
      try {
        keys = change(before);
      } catch (refusal) {
        // Thrown from here, it would pass for a failure of the database.
        return { refusal };
      }
      await orm.delete(zoneKeys);
      await orm.insert(zoneKeys).values(keys);
      return { keys };
    });
    const { keys, refusal } = await withinDeadline(work);
    if (!keys) throw refusal;
    return keys;
  }
}
