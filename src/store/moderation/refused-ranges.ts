import { eq } from "drizzle-orm";
import { type Orm, withinDeadline } from "../connection/database.js";
import { refusedRanges } from "../tables/moderation.js";

export class RefusedRanges {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  all(): Promise<(typeof refusedRanges.$inferSelect)[]> {
    return withinDeadline(this.#orm.select().from(refusedRanges).orderBy(refusedRanges.range));
  }

  async add(range: string, refusedAt: Date): Promise<void> {
    await withinDeadline(
      this.#orm.insert(refusedRanges).values({ range, refusedAt }).onConflictDoNothing(),
    );
  }

  async remove(range: string): Promise<boolean> {
    const query = this.#orm.delete(refusedRanges).where(eq(refusedRanges.range, range));
    return (await withinDeadline(query)).count > 0;
  }
}
