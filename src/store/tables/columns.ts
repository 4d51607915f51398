import { customType } from "drizzle-orm/pg-core";

export const bytes = customType<{ data: Uint8Array }>({ dataType: () => "bytea" });

/** Compared byte by byte: fast, and unmoved by a change of the system's locale data. */
export const exactText = customType<{ data: string }>({ dataType: () => 'text collate "C"' });

export const ZONED = { withTimezone: true } as const;
