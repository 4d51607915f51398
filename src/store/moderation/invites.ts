// moderation/ stores the operator's invites and refused address ranges, and the counts of recent
// writes from which they choose what to refuse.

import { hash } from "node:crypto";
import { eq, sql } from "drizzle-orm";
import { type Orm, type Transaction, withinDeadline } from "../connection/database.js";
import { invites } from "../tables/moderation.js";

export type Invite = Omit<typeof invites.$inferSelect, "tokenHash">;

const { label, uses, used, expiresAt } = invites;
const SHOWN = { label, uses, used, expiresAt };

/** Tokens are random, so a fast hash hides them. */
const hashOf = (token: string): Buffer => hash("sha256", token, "buffer");

export class Invites {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  /** Answers false if the label is taken. */
  async add(token: string, invite: Omit<Invite, "used">): Promise<boolean> {
    const row = { ...invite, tokenHash: hashOf(token) };
    const query = this.#orm.insert(invites).values(row).onConflictDoNothing();
    return (await withinDeadline(query)).count > 0;
  }

  async has(token: string): Promise<boolean> {
    const query = this.#orm
      .select({ label })
      .from(invites)
      .where(eq(invites.tokenHash, hashOf(token)));
    return (await withinDeadline(query)).length > 0;
  }

  all(): Promise<Invite[]> {
    return withinDeadline(this.#orm.select(SHOWN).from(invites).orderBy(label));
  }

  async withdraw(which: string): Promise<boolean> {
    return (await withinDeadline(this.#orm.delete(invites).where(eq(label, which)))).count > 0;
  }
}

/** Counts one more use, even one too many. The caller judges the result, and may roll it back. */
export async function useInvite(orm: Transaction, token: string): Promise<Invite | undefined> {
  const [invite] = await orm
    .update(invites)
    .set({ used: sql`${used} + 1` })
    .where(eq(invites.tokenHash, hashOf(token)))
    .returning(SHOWN);
  return invite;
}
