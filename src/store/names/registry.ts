import { randomBytes } from "node:crypto";
import { and, arrayOverlaps, between, eq, gt, lte, ne, or, sql } from "drizzle-orm";
import { blockedSkeletonsOf, hashesOf, type Skeletons } from "../../protocol/names/look-alike.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { type Orm, type Transaction, withinDeadline } from "../connection/database.js";
import { type Invite, useInvite } from "../moderation/invites.js";
import { removalAs } from "../tables/log.js";
import {
  blockedNames,
  type Entry,
  names,
  SPELLED_OUTSIDE_ASCII,
  secrets,
  spentChallenges,
} from "../tables/names.js";
import { ledgerIn, type Payment } from "./allowances.js";
import type { ChangeFeed } from "./change-feed.js";
import { firstFewLiving } from "./first-living.js";
import { addMissingSkeletons } from "./missing-skeletons.js";

export interface Candidate extends Skeletons {
  name: FoldedName;
}

/** What stands in the way of a name. */
export interface Obstacles {
  blocked: boolean;
  taken: boolean;
  blockedLookAlikes: FoldedName[];
  /** The spellings of living names that look the same: the first few, and the first few outside ASCII. */
  lookAlikes: string[];
  /** Whether the search stopped at its limit. */
  hasMoreLookAlikes: boolean;
}

interface Block {
  spelling: string;
  time: Date;
}

export type SpentChallenge = typeof spentChallenges.$inferInsert;

interface Registration {
  entry: typeof names.$inferInsert & Candidate;
  challenge: SpentChallenge | undefined;
  /** Of a stored invite, which is used once. */
  token?: string;
  payment: Payment | undefined;
  /** Runs while no equal or look-alike name can be registered. Throwing rolls back. */
  approve: (obstacles: Obstacles, challengeIsSpent: boolean, invite?: Invite) => void;
}

/** Which names exist: provisioning and blocking. */
export class Registry {
  readonly #orm: Orm;
  readonly #feed: ChangeFeed;
  #backfilling: Promise<void> | undefined;

  constructor(orm: Orm, feed: ChangeFeed) {
    this.#orm = orm;
    this.#feed = feed;
  }

  async obstacles(candidate: Candidate, now: Date): Promise<Obstacles> {
    await this.#backfillSkeletons();
    return withinDeadline(findObstacles(this.#orm, candidate, now));
  }

  async register({ entry, challenge, token, payment, approve }: Registration): Promise<Entry> {
    const { name, createdAt: now } = entry;
    await this.#backfillSkeletons();
    const transaction = this.#orm.transaction(async (orm) => {
      await lockSkeletons(orm, hashesOf(entry));
      await orm
        .delete(names)
        .where(and(eq(names.name, name), lte(names.expiresAt, now), sql.raw(removalAs("expired"))));
      const obstacles = await findObstacles(orm, entry, now);
      const spending =
        challenge && (await orm.insert(spentChallenges).values(challenge).onConflictDoNothing());
      approve(obstacles, spending?.count === 0, token ? await useInvite(orm, token) : undefined);
      await payment?.(ledgerIn(orm));
      return orm.insert(names).values(entry).returning();
    });
    const [created] = await withinDeadline(transaction);
    this.#feed.announce(name);
    return created as Entry;
  }

  /** Removes the name whatever its state, and says whether it was there. */
  async evict(candidate: Candidate, block: Block | undefined): Promise<boolean> {
    const { name } = candidate;
    const transaction = this.#orm.transaction(async (orm) => {
      await lockSkeletons(orm, hashesOf(candidate));
      const removed = await orm
        .delete(names)
        .where(and(eq(names.name, name), sql.raw(removalAs("removed"))))
        .returning({ spelling: names.displayName });
      if (block) {
        const spellings = [block, ...removed].map(({ spelling }) => spelling);
        const skeletons = blockedSkeletonsOf(name, spellings);
        await orm
          .insert(blockedNames)
          .values({ name, blockedAt: block.time, skeletons })
          .onConflictDoUpdate({
            target: blockedNames.name,
            set: {
              skeletons: sql`array(select distinct unnest(${blockedNames.skeletons} || excluded.skeletons))`,
            },
          });
      }
      return removed.length > 0;
    });
    const wasThere = await withinDeadline(transaction);
    this.#feed.announce(name);
    return wasThere;
  }

  /** For rows that a backup or a server of 0.1 has stored since we started. */
  #backfillSkeletons(): Promise<void> {
    this.#backfilling ??= addMissingSkeletons(this.#orm.$client).finally(() => {
      this.#backfilling = undefined;
    });
    return withinDeadline(this.#backfilling);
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

/** Equal names and look-alikes share a skeleton, so these locks serialize their registrations. */
async function lockSkeletons(orm: Transaction, hashes: bigint[]): Promise<void> {
  for (const hash of hashes.toSorted()) {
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
  const lookAlikes = taken ? [] : await findLookAlikes(orm, candidate, now);
  // Read last, so that a name which is being blocked is seen as the one or the other.
  const blocks = await orm
    .select({ name: blockedNames.name })
    .from(blockedNames)
    .where(
      or(eq(blockedNames.name, name), arrayOverlaps(blockedNames.skeletons, hashesOf(candidate))),
    );
  const blocked = blocks.map((block) => block.name);
  return {
    blocked: blocked.includes(name),
    taken,
    blockedLookAlikes: blocked.filter((other) => other !== name),
    lookAlikes: [...new Set(lookAlikes.map(({ found }) => found))],
    hasMoreLookAlikes: lookAlikes.some((row) => row.at_limit),
  };
}

/** Each column that holds skeletons, with the condition of each index on it. */
const SKELETON_INDEXES = [
  [names.foldedSkeleton, SPELLED_OUTSIDE_ASCII],
  [names.spelledSkeleton, SPELLED_OUTSIDE_ASCII],
  [names.plainSkeleton, SPELLED_OUTSIDE_ASCII],
  [names.foldedSkeleton, undefined],
  [names.spelledSkeleton, undefined],
] as const;

async function findLookAlikes(
  orm: Orm | Transaction,
  candidate: Candidate,
  now: Date,
): Promise<{ found: string; at_limit: boolean }[]> {
  const searches = SKELETON_INDEXES.flatMap(([column, filter]) =>
    hashesOf(candidate).map((hash) =>
      firstFewLiving(names.displayName, {
        where: and(between(column, hash, hash), ne(names.name, candidate.name), filter),
        orderBy: column,
        now: now.toISOString(),
      }),
    ),
  );
  return orm.execute<{ found: string; at_limit: boolean }>(sql.join(searches, sql` union all `));
}
