import { randomBytes } from "node:crypto";
import { and, between, eq, gt, lte, ne, sql } from "drizzle-orm";
import type { Skeletons } from "../protocol/look-alike.js";
import type { FoldedName } from "../protocol/name.js";
import type { ChangeFeed } from "./change-feed.js";
import { type Orm, type Transaction, withinDeadline } from "./database.js";
import { firstLiving } from "./first-living.js";
import {
  blockedNames,
  type Entry,
  names,
  SPELLED_OUTSIDE_ASCII,
  secrets,
  spentChallenges,
} from "./schema.js";

export interface Candidate extends Skeletons {
  name: FoldedName;
}

/** What stands in the way of a name. */
export interface Obstacles {
  blocked: boolean;
  taken: boolean;
  /** The spelling of a living name that looks the same; not ASCII if there is such a one. */
  lookAlike: string | undefined;
}

export type SpentChallenge = typeof spentChallenges.$inferInsert;

export interface Registration {
  entry: typeof names.$inferInsert & Candidate;
  challenge: SpentChallenge | undefined;
  /** Runs while no rival can register, and throws to call the whole thing off. */
  approve: (obstacles: Obstacles, challengeIsSpent: boolean) => void;
}

/** Which names exist: provisioning and blocking. */
export class Registry {
  readonly #orm: Orm;
  readonly #feed: ChangeFeed;

  constructor(orm: Orm, feed: ChangeFeed) {
    this.#orm = orm;
    this.#feed = feed;
  }

  obstacles(candidate: Candidate, now: Date): Promise<Obstacles> {
    return withinDeadline(findObstacles(this.#orm, candidate, now));
  }

  async register({ entry, challenge, approve }: Registration): Promise<Entry> {
    const { name, createdAt: now } = entry;
    const transaction = this.#orm.transaction(async (orm) => {
      await lockSkeletons(orm, entry);
      await orm.delete(names).where(and(eq(names.name, name), lte(names.expiresAt, now)));
      const obstacles = await findObstacles(orm, entry, now);
      const spending =
        challenge && (await orm.insert(spentChallenges).values(challenge).onConflictDoNothing());
      approve(obstacles, spending?.count === 0);
      return orm.insert(names).values(entry).returning();
    });
    const [created] = await withinDeadline(transaction);
    this.#feed.announce(name);
    return created as Entry;
  }

  /** Removes the name whatever its state, and says whether it was there. */
  async evict(candidate: Candidate, blockedAt: Date | undefined): Promise<boolean> {
    const { name } = candidate;
    const transaction = this.#orm.transaction(async (orm) => {
      await lockSkeletons(orm, candidate);
      if (blockedAt)
        await orm.insert(blockedNames).values({ name, blockedAt }).onConflictDoNothing();
      return orm.delete(names).where(eq(names.name, name));
    });
    const { count } = await withinDeadline(transaction);
    this.#feed.announce(name);
    return count > 0;
  }

  async unblock(name: FoldedName): Promise<boolean> {
    const query = this.#orm.delete(blockedNames).where(eq(blockedNames.name, name));
    return (await withinDeadline(query)).count > 0;
  }

  /** A random value, made by whichever server asks first. */
  async secret(purpose: string): Promise<string> {
    const query = this.#orm
      .insert(secrets)
      .values({ purpose, value: randomBytes(32).toString("hex") })
      .onConflictDoUpdate({ target: secrets.purpose, set: { purpose } })
      .returning();
    const [secret] = await withinDeadline(query);
    return (secret as { value: string }).value;
  }
}

function hashesOf({ foldedSkeleton, spelledSkeleton }: Skeletons): bigint[] {
  return spelledSkeleton === null ? [foldedSkeleton] : [foldedSkeleton, spelledSkeleton];
}

/** Equal names and look-alikes share a skeleton, so this puts all rivals in one queue. */
async function lockSkeletons(orm: Transaction, skeletons: Skeletons): Promise<void> {
  for (const hash of hashesOf(skeletons).sort()) {
    await orm.execute(sql`select pg_advisory_xact_lock(${hash}::bigint)`);
  }
}

async function findObstacles(
  orm: Orm | Transaction,
  candidate: Candidate,
  now: Date,
): Promise<Obstacles> {
  const { name } = candidate;
  const isTaken = and(eq(names.name, name), gt(names.expiresAt, now));
  const taken = (await orm.$count(names, isTaken)) > 0;
  return {
    blocked: (await orm.$count(blockedNames, eq(blockedNames.name, name))) > 0,
    taken,
    lookAlike: taken ? undefined : await findLookAlike(orm, candidate, now),
  };
}

async function findLookAlike(
  orm: Orm | Transaction,
  candidate: Candidate,
  now: Date,
): Promise<string | undefined> {
  const searches = [SPELLED_OUTSIDE_ASCII, undefined].flatMap((filter) =>
    hashesOf(candidate).flatMap((hash) =>
      [names.foldedSkeleton, names.spelledSkeleton].map((column) =>
        firstLiving(names.displayName, {
          where: and(between(column, hash, hash), ne(names.name, candidate.name), filter),
          orderBy: column,
          now: now.toISOString(),
        }),
      ),
    ),
  );
  const [found] = await orm.execute<{ spelling: string | null }>(
    sql`select coalesce(${sql.join(searches, sql`, `)}) as spelling`,
  );
  return found?.spelling ?? undefined;
}
