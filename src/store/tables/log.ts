// The transparency log. The map's tables always show the published epoch.

import { sql } from "drizzle-orm";
import {
  bigint,
  boolean,
  check,
  index,
  integer,
  pgTable,
  primaryKey,
  text,
  timestamp,
  uuid,
} from "drizzle-orm/pg-core";
import { bytes, exactText, ZONED } from "./columns.js";
import { scheme } from "./names.js";

/** One row, which a server locks to make or publish an epoch. */
export const logState = pgTable(
  "log_state",
  {
    single: boolean("single").primaryKey().default(true),
    origin: text("origin").notNull(),
    signingSeed: bytes("signing_seed").notNull(),
    vrfSeed: bytes("vrf_seed").notNull(),
    /** Changes when the import starts again, which voids a step that is under way. */
    importId: uuid("import_id").notNull().defaultRandom(),
    /** The last name that the import has labelled. Null once it has labelled all. */
    labelledTo: exactText("labelled_to"),
    /** The last prefix of `logImports` that is in the log. Null once all are. */
    importedTo: integer("imported_to"),
  },
  () => [check("log_state_single", sql`single`)],
);

/** The published epoch, and the pending one that waits for its witnesses. */
export const logEpochs = pgTable("log_epochs", {
  size: bigint("size", { mode: "number" }).notNull(),
  published: boolean("published").primaryKey(),
  /** Whether the import had ended. */
  complete: boolean("complete").notNull(),
  checkpoint: text("checkpoint").notNull(),
  entry: bytes("entry").notNull(),
  /** The tree's right edge before the entry, which is also what proves the entry. */
  edge: bytes("edge").notNull(),
});

/** Changes that no epoch has yet. Triggers on `names` add them, under the name's row lock. */
export const logQueue = pgTable(
  "log_queue",
  {
    id: bigint("id", { mode: "number" }).primaryKey().generatedAlwaysAsIdentity(),
    time: timestamp("time", ZONED).notNull(),
    revision: bigint("revision", { mode: "number" }).notNull(),
    recoveryCounter: bigint("recovery_counter", { mode: "number" }).notNull(),
    scheme: scheme("scheme").notNull(),
    kind: text("kind").notNull(),
    name: exactText("name").notNull(),
    registrationId: bytes("registration_id").notNull(),
    /** The owner key and the encryption key. */
    keys: bytes("keys").notNull(),
    recoveryKey: bytes("recovery_key"),
    pkiDigest: bytes("pki_digest"),
  },
  (table) => [index("log_queue_name").on(table.name)],
);

/** The changes of the pending epoch. They reach the map when it is published. */
export const logStaged = pgTable(
  "log_staged",
  {
    position: integer("position").primaryKey(),
    ends: boolean("ends").notNull(),
    name: exactText("name").notNull(),
    label: bytes("label").notNull(),
    vrfProof: bytes("vrf_proof"),
    record: bytes("record").notNull(),
  },
  (table) => [index("log_staged_name").on(table.name)],
);

/** Names that wait for their import, which goes by label so that it gives no name away. */
export const logImports = pgTable(
  "log_imports",
  {
    /** The label's first two bytes. */
    prefix: integer("prefix").notNull(),
    label: bytes("label").notNull(),
    name: exactText("name").notNull(),
  },
  (table) => [index("log_imports_prefix").on(table.prefix)],
);

/** The names whose latest record is no tombstone. */
export const logNames = pgTable("log_names", {
  name: exactText("name").primaryKey(),
  label: bytes("label").notNull(),
  /** Null until somebody asks, if the name came with many others. */
  vrfProof: bytes("vrf_proof"),
});

/** The map's leaves, each with its latest record. */
export const logLeaves = pgTable("log_leaves", {
  version: bigint("version", { mode: "number" }).notNull(),
  label: bytes("label").primaryKey(),
  previousHead: bytes("previous_head").notNull(),
  record: bytes("record").notNull(),
});

/** The records before each leaf's latest. A tombstone erases them and leaves their hashes. */
export const logRecords = pgTable(
  "log_records",
  {
    version: bigint("version", { mode: "number" }).notNull(),
    label: bytes("label").notNull(),
    hash: bytes("hash").notNull(),
    record: bytes("record"),
  },
  (table) => [primaryKey({ columns: [table.label, table.version] })],
);

/** The upper levels of the map, as src/phonebook/log/stored-map.ts lays them out. */
export const logNodes = pgTable("log_nodes", {
  id: integer("id").primaryKey(),
  slots: bytes("slots").notNull(),
});

/** Each tile at its greatest width. Level -1 has the bundles of entries. */
export const logTiles = pgTable(
  "log_tiles",
  {
    index: bigint("index", { mode: "number" }).notNull(),
    level: integer("level").notNull(),
    content: bytes("content").notNull(),
  },
  (table) => [primaryKey({ columns: [table.level, table.index] })],
);

/**
 * A condition that is always true, for deletions that no owner asked for. It tells the log why the
 * name goes, and lets its transaction past the trigger that keeps servers of 0.1 from
 * deleting a name with a recovery key.
 */
export function removalAs(kind: "expired" | "removed"): string {
  return `set_config('densys.removes_recoverable', 'on', true) || set_config('densys.removal', '${kind}', true) <> ''`;
}
