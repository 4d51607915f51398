// Which process holds which of the relay's listeners. These rows last no longer than the
// connections that they describe, so no backup has them.

import { bigint, index, integer, pgTable, text, timestamp } from "drizzle-orm/pg-core";
import type { FoldedName } from "../../protocol/names/name.js";
import { bytes, exactText, ZONED } from "./columns.js";

/** A server process that has listeners. Its rows count only while it renews the lease. */
export const relayProcesses = pgTable("relay_processes", {
  leasedUntil: timestamp("leased_until", ZONED).notNull(),
  port: integer("port").notNull(),
  id: exactText("id").primaryKey(),
  host: text("host").notNull(),
  /** Whoever dials that host and port has to know this. */
  secret: bytes("secret").notNull(),
});

export const relayListeners = pgTable(
  "relay_listeners",
  {
    /** Of two listeners with the same name and service, the higher one counts. */
    id: bigint("id", { mode: "number" }).primaryKey().generatedAlwaysAsIdentity(),
    process: exactText("process")
      .notNull()
      .references(() => relayProcesses.id, { onDelete: "cascade" }),
    name: exactText("name").$type<FoldedName>().notNull(),
    services: text("services").array().notNull(),
  },
  (table) => [
    index("relay_listeners_name").on(table.name),
    index("relay_listeners_process").on(table.process),
  ],
);
