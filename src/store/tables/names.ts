// tables/ declares the schema, from which `npm run generate` writes the migrations in drizzle/.
// Triggers are in the migrations alone. This file has the names and what belongs to them, and
// log.ts the transparency log. Servers of 0.1 and 0.2 must keep working while a newer one migrates.

import { type SQL, sql } from "drizzle-orm";
import {
  bigint,
  boolean,
  check,
  customType,
  index,
  integer,
  pgEnum,
  pgTable,
  primaryKey,
  text,
  timestamp,
  uuid,
} from "drizzle-orm/pg-core";
import { SCHEMES } from "../../protocol/base/eddsa.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { RECOVERY_OPERATIONS } from "../../protocol/records/changes.js";
import type { Proof } from "../../protocol/records/files.js";
import { bytes, exactText, ZONED } from "./columns.js";

/** One byte that is 1 for a rotation and 0 for a put, eight of revision, then the signature. */
const proof = customType<{ data: Proof; driverData: Buffer }>({
  dataType: () => "bytea",
  toDriver({ operation, revision, signature }) {
    const head = Buffer.alloc(9);
    head[0] = operation === "rotate" ? 1 : 0;
    head.writeBigUInt64BE(BigInt(revision), 1);
    return Buffer.concat([head, signature]);
  },
  fromDriver: (stored) => ({
    operation: stored[0] === 1 ? "rotate" : "put",
    revision: Number(stored.readBigUInt64BE(1)),
    signature: stored.subarray(9),
  }),
});

/** As the indexes spell it; a query has to spell it the same to use them. */
export const SPELLED_OUTSIDE_ASCII: SQL = sql`display_name collate "C" !~ '^[ -~]*$'`;

export const scheme = pgEnum("scheme", SCHEMES);
export const keyChangeKind = pgEnum("key_change_kind", ["bound", "bare", "undo"]);
export const recoveryOperation = pgEnum("recovery_operation", RECOVERY_OPERATIONS);

/**
 * A name and its files are one row, so a read is one lookup and a write is one update. Nothing
 * that a routine write changes is indexed, which lets Postgres update the row in place.
 */
export const names = pgTable(
  "names",
  {
    // Fixed-width columns come first, where they need no padding.
    revision: bigint("revision", { mode: "number" }).notNull(),
    createdAt: timestamp("created_at", ZONED).notNull(),
    expiresAt: timestamp("expires_at", ZONED).notNull(),
    foldedSkeleton: bigint("folded_skeleton", { mode: "bigint" }).notNull(),
    spelledSkeleton: bigint("spelled_skeleton", { mode: "bigint" }),
    /** Null in a row from 0.1, until `addMissingSkeletons` has passed. ASCII needs none. */
    plainSkeleton: bigint("plain_skeleton", { mode: "bigint" }),
    scheme: scheme("scheme").notNull(),
    locked: boolean("locked").notNull().default(false),
    /** Set once the present key has had a pki file or made a bound write. */
    refusesBareRotation: boolean("refuses_bare_rotation").notNull().default(false),

    name: exactText("name").$type<FoldedName>().primaryKey(),
    displayName: text("display_name").notNull(),
    registrationId: bytes("registration_id").notNull(),
    dnsKey: exactText("dns_key"),

    key: bytes("key").notNull(),
    keyProof: proof("key_proof"),
    gua: bytes("gua"),
    guaProof: proof("gua_proof"),
    pki: bytes("pki"),
    pkiProof: proof("pki_proof"),
    pkiFingerprint: exactText("pki_fingerprint"),
    pkiKeyId: exactText("pki_key_id"),
    pkiRank: bigint("pki_rank", { mode: "number" }),
    /** When the owner last deleted pki or signed an upload of it. */
    pkiSignedAt: timestamp("pki_signed_at", ZONED),

    /** The key file from before a bare rotation, kept while that can be undone. */
    undoKey: bytes("undo_key"),
    undoDeadline: timestamp("undo_deadline", ZONED),
    /** A hash of the bound request that made this revision, to recognise a repeat. */
    lastRequest: bytes("last_request"),

    recoveryKey: bytes("recovery_key"),
    recoveryCounter: bigint("recovery_counter", { mode: "number" }).notNull().default(0),

    /** The bytes of `key` and `gua` that have been paid for, if more than every name gets. */
    paidRoom: integer("paid_room").notNull().default(0),
    /** What the recovery key has drawn from its reserve, in bytes. */
    recoveryOwed: integer("recovery_owed").notNull().default(0),

    // Only servers of 0.2 use these, and their backups have them.
    allowanceFullAt: timestamp("allowance_full_at", ZONED),
    boundAllowanceFullAt: timestamp("bound_allowance_full_at", ZONED),
  },
  (table) => [
    index("names_folded_skeleton").on(table.foldedSkeleton),
    index("names_spelled_skeleton")
      .on(table.spelledSkeleton)
      .where(sql`spelled_skeleton is not null`),
    // Any number of ASCII names can look alike, and the others must be found without reading those.
    index("names_unicode_folded_skeleton").on(table.foldedSkeleton).where(SPELLED_OUTSIDE_ASCII),
    index("names_unicode_spelled_skeleton")
      .on(table.spelledSkeleton)
      .where(sql`spelled_skeleton is not null and ${SPELLED_OUTSIDE_ASCII}`),
    index("names_unicode_plain_skeleton").on(table.plainSkeleton).where(SPELLED_OUTSIDE_ASCII),
    index("names_missing_skeleton")
      .on(table.name)
      .where(sql`plain_skeleton is null and ${SPELLED_OUTSIDE_ASCII}`),
    index("names_dns_key").on(table.dnsKey).where(sql`dns_key is not null`),
    index("names_pki_copies")
      .on(table.pkiKeyId, table.pkiFingerprint, table.pkiRank)
      .where(sql`pki_key_id is not null`),
    check("names_has_owner_key", sql`length(key) >= 32`),
  ],
);

export type Entry = typeof names.$inferSelect & {
  /** From `pgpRevocations`. Lookups fill it in. */
  pkiRevocation?: Uint8Array | null;
};

export const NO_PKI = {
  pki: null,
  pkiProof: null,
  pkiFingerprint: null,
  pkiKeyId: null,
  pkiRank: null,
};

export const keyChanges = pgTable(
  "key_changes",
  {
    name: exactText("name")
      .$type<FoldedName>()
      .notNull()
      .references(() => names.name, { onDelete: "cascade" }),
    revision: bigint("revision", { mode: "number" }).notNull(),
    time: timestamp("time", ZONED).notNull(),
    kind: keyChangeKind("kind").notNull(),
    previousScheme: scheme("previous_scheme").notNull(),
    scheme: scheme("scheme").notNull(),
    previousKey: bytes("previous_key").notNull(),
    key: bytes("key").notNull(),
    previousKeySignature: bytes("previous_key_signature"),
    keySignature: bytes("key_signature"),
  },
  (table) => [primaryKey({ columns: [table.name, table.revision] })],
);

export const recoveryChanges = pgTable(
  "recovery_changes",
  {
    counter: bigint("counter", { mode: "number" }).notNull(),
    revision: bigint("revision", { mode: "number" }).notNull(),
    time: timestamp("time", ZONED).notNull(),
    operation: recoveryOperation("operation").notNull(),
    ownerScheme: scheme("owner_scheme").notNull(),
    scheme: scheme("scheme").notNull(),
    name: exactText("name")
      .$type<FoldedName>()
      .notNull()
      .references(() => names.name, { onDelete: "cascade" }),
    ownerKey: bytes("owner_key").notNull(),
    recoveryKey: bytes("recovery_key"),
    content: bytes("content").notNull(),
    signature: bytes("signature").notNull(),
    newKeySignature: bytes("new_key_signature").notNull(),
  },
  (table) => [primaryKey({ columns: [table.name, table.counter] })],
);

export const blockedNames = pgTable(
  "blocked_names",
  {
    name: exactText("name").$type<FoldedName>().primaryKey(),
    blockedAt: timestamp("blocked_at", ZONED).notNull(),
    /** Null in a row from 0.1, until `addMissingSkeletons` has passed. */
    skeletons: bigint("skeletons", { mode: "bigint" }).array(),
  },
  (table) => [
    index("blocked_names_skeletons").using("gin", table.skeletons),
    index("blocked_names_missing_skeletons").on(table.name).where(sql`skeletons is null`),
  ],
);

export const spentChallenges = pgTable("spent_challenges", {
  id: exactText("id").primaryKey(),
  expiresAt: timestamp("expires_at", ZONED).notNull(),
});

/** What addresses and names may still have kept. It outlasts a name, and is in no backup. */
export const allowances = pgTable("allowances", {
  /** A hash of the address, or of the name and a purpose. */
  id: bigint("id", { mode: "bigint" }).primaryKey(),
  fullAt: timestamp("full_at", ZONED).notNull(),
});

/** Random values that every server on the database must agree on. */
export const secrets = pgTable("secrets", {
  purpose: exactText("purpose").primaryKey(),
  value: text("value").notNull(),
});

/** The DNSSEC keys. One is active, and a second exists only during a rollover. */
export const zoneKeys = pgTable("zone_keys", {
  /** When it got its role. */
  since: timestamp("since", ZONED).notNull(),
  role: exactText("role").$type<"next" | "active" | "previous">().primaryKey(),
  /** The zone of the server that started last, so that `admin ds` need not be told. */
  zone: text("zone").notNull(),
  /** P-256, in PKCS #8. */
  privateKey: bytes("private_key").notNull(),
});

/** Changes to pki files that the tables below do not show yet. A trigger on `names` adds them. */
export const pgpQueue = pgTable(
  "pgp_queue",
  {
    id: uuid("id").primaryKey().defaultRandom(),
    name: exactText("name").$type<FoldedName>().notNull(),
    fingerprint: exactText("fingerprint"),
    /** A copy, so that a revocation is found even if the file has gone by then. */
    pki: bytes("pki"),
  },
  (table) => [
    index("pgp_queue_name").on(table.name),
    index("pgp_queue_fingerprint").on(table.fingerprint),
  ],
);

/** Each valid self-signature in each name's pki file, behind the component that it is about. */
export const pgpParts = pgTable(
  "pgp_parts",
  {
    position: integer("position").notNull(),
    fingerprint: exactText("fingerprint").notNull(),
    id: exactText("id").notNull(),
    name: exactText("name")
      .$type<FoldedName>()
      .notNull()
      .references(() => names.name, { onDelete: "cascade" }),
    packets: bytes("packets").notNull(),
  },
  (table) => [
    primaryKey({ columns: [table.fingerprint, table.id, table.name] }),
    index("pgp_parts_name").on(table.name),
  ],
);

/** Which keys bind a subkey. `keyId` is the subkey's, and `fingerprint` the primary key's. */
export const pgpSubkeys = pgTable(
  "pgp_subkeys",
  {
    claimedAt: timestamp("claimed_at", ZONED).notNull(),
    backSigned: boolean("back_signed").notNull(),
    fingerprint: exactText("fingerprint").notNull(),
    subkey: exactText("subkey").notNull(),
    keyId: exactText("key_id").notNull(),
  },
  (table) => [
    primaryKey({ columns: [table.fingerprint, table.subkey] }),
    index("pgp_subkeys_claims").on(table.keyId, table.backSigned.desc(), table.claimedAt),
  ],
);

/** A key's revocations, which outlast the names that held it. */
export const pgpRevocations = pgTable(
  "pgp_revocations",
  {
    /** Counts only once no name holds the key. The trigger then raises it to that name's. */
    expiresAt: timestamp("expires_at", ZONED).notNull(),
    fingerprint: exactText("fingerprint").primaryKey(),
    keyId: exactText("key_id").notNull(),
    packets: bytes("packets").notNull(),
    keyRevocation: bytes("key_revocation"),
  },
  (table) => [index("pgp_revocations_key_id").on(table.keyId, table.fingerprint)],
);
