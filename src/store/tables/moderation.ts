// What an operator has decided, and what they need to know in order to decide.

import {
  bigint,
  cidr,
  date,
  index,
  integer,
  pgTable,
  primaryKey,
  timestamp,
} from "drizzle-orm/pg-core";
import type { FoldedName } from "../../protocol/names/name.js";
import { bytes, exactText, ZONED } from "./columns.js";

/** OpenPGP keys that no name may hold, and of which only revocations without text are kept. */
export const blockedKeys = pgTable("blocked_keys", {
  blockedAt: timestamp("blocked_at", ZONED).notNull(),
  fingerprint: exactText("fingerprint").primaryKey(),
  /** Set if the key was blocked along with this name. */
  name: exactText("name").$type<FoldedName>(),
});

/** Which names have put up a key. A row outlasts its name, and so has only the name's SHA-256. */
export const pgpPublishers = pgTable(
  "pgp_publishers",
  {
    fingerprint: exactText("fingerprint").notNull(),
    nameHash: bytes("name_hash").notNull(),
  },
  (table) => [primaryKey({ columns: [table.fingerprint, table.nameHash] })],
);

export const invites = pgTable("invites", {
  expiresAt: timestamp("expires_at", ZONED).notNull(),
  uses: integer("uses").notNull(),
  used: integer("used").notNull().default(0),
  label: exactText("label").primaryKey(),
  tokenHash: bytes("token_hash").notNull().unique(),
});

export const refusedRanges = pgTable("refused_ranges", {
  refusedAt: timestamp("refused_at", ZONED).notNull(),
  range: cidr("range").primaryKey(),
});

/** Who changed which name in the last few days. No backup has it, since it holds addresses. */
export const recentWrites = pgTable(
  "recent_writes",
  {
    writes: bigint("writes", { mode: "number" }).notNull(),
    day: date("day").notNull(),
    name: exactText("name").$type<FoldedName>().notNull(),
    range: cidr("range").notNull(),
  },
  (table) => [
    primaryKey({ columns: [table.name, table.range, table.day] }),
    index("recent_writes_day").on(table.day),
  ],
);
