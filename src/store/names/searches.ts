import { and, asc, eq, gt, lt, type SQL, sql } from "drizzle-orm";
import { Batcher } from "../../protocol/base/batcher.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { KeyChange } from "../../protocol/records/changes.js";
import { type Orm, withinDeadline } from "../connection/database.js";
import { keyChanges, names } from "../tables/names.js";
import { firstLiving } from "./first-living.js";

interface DnsSearch {
  dnsKey: string;
  now: Date;
}

/** Reads that do not go by name alone. */
export class Searches {
  readonly #orm: Orm;
  // Anyone can cause these two with a UDP packet, so they are batched like lookups.
  readonly #atDnsKey: Batcher<DnsSearch, FoldedName | undefined>;
  readonly #belowDnsKey: Batcher<DnsSearch, FoldedName | undefined>;

  constructor(orm: Orm) {
    this.#orm = orm;
    this.#atDnsKey = dnsBatcher(orm, eq(names.dnsKey, sql`wanted`));
    // "/" is the character after ".".
    const below = and(gt(names.dnsKey, sql`wanted || '.'`), lt(names.dnsKey, sql`wanted || '/'`));
    this.#belowDnsKey = dnsBatcher(orm, below as SQL);
  }

  nameAtDnsKey(dnsKey: string, now: Date): Promise<FoldedName | undefined> {
    return this.#atDnsKey.add({ dnsKey, now });
  }

  async hasNamesBelow(dnsKey: string, now: Date): Promise<boolean> {
    return (await this.#belowDnsKey.add({ dnsKey, now })) !== undefined;
  }

  keyChanges(name: FoldedName, afterRevision: number, limit: number): Promise<KeyChange[]> {
    const query = this.#orm
      .select()
      .from(keyChanges)
      .where(and(eq(keyChanges.name, name), gt(keyChanges.revision, afterRevision)))
      .orderBy(asc(keyChanges.revision))
      .limit(limit);
    return withinDeadline(query);
  }
}

function dnsBatcher(orm: Orm, matches: SQL): Batcher<DnsSearch, FoldedName | undefined> {
  const first = firstLiving<FoldedName>(names.name, {
    where: matches,
    orderBy: names.dnsKey,
    now: sql.placeholder("now"),
  });
  const query = orm
    .select({ first })
    .from(sql`unnest(${sql.placeholder("keys")}::text[]) with ordinality as keys(wanted, position)`)
    .orderBy(sql`position`)
    .prepare("dns_search");
  return new Batcher(async (searches) => {
    const keys = searches.map(({ dnsKey }) => dnsKey);
    const rows = await withinDeadline(
      query.execute({ keys, now: searches.at(-1)?.now.toISOString() }),
    );
    return rows.map((row) => row.first ?? undefined);
  });
}
