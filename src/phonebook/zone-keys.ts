import { generateKeyPairSync } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { unavailable } from "../protocol/base/errors.js";
import type { ZoneKey, ZoneKeyTable } from "../store/zone-key-table.js";

export type { ZoneKey };

/** No server signs with keys that it read longer ago than this. */
const FRESH_MS = 5000;

export const NO_ZONE_KEY =
  "the database has no DNSSEC key; start the server with DENSYS_DNSSEC=on, which makes one";

export function newZoneKey(role: ZoneKey["role"], zone: string, since: Date): ZoneKey {
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  return { role, zone, since, privateKey: privateKey.export({ format: "der", type: "pkcs8" }) };
}

/** A server's view of the DNSSEC keys, which all servers share and an operator can change. */
export class ZoneKeys {
  readonly #table: ZoneKeyTable;
  readonly #now: () => Date;
  #keys: ZoneKey[] = [];
  #readAt = 0;
  #reading: Promise<ZoneKey[]> | undefined;

  /** The first server to come makes the key. */
  static async open(table: ZoneKeyTable, zone: string, now: () => Date): Promise<ZoneKeys> {
    await table.replace((keys) =>
      keys.length > 0 ? keys.map((key) => ({ ...key, zone })) : [newZoneKey("active", zone, now())],
    );
    return new ZoneKeys(table, now);
  }

  private constructor(table: ZoneKeyTable, now: () => Date) {
    this.#table = table;
    this.#now = now;
  }

  /** One of them is active. It is the same array for as long as they stay the same. */
  current(): ZoneKey[] | Promise<ZoneKey[]> {
    if (Math.abs(this.#now().getTime() - this.#readAt) < FRESH_MS) return this.#keys;
    this.#reading ??= this.#read().finally(() => {
      this.#reading = undefined;
    });
    return this.#reading;
  }

  async #read(): Promise<ZoneKey[]> {
    const startedAt = this.#now().getTime();
    const keys = await this.#table.all();
    if (!keys.some(({ role }) => role === "active")) throw unavailable(NO_ZONE_KEY);
    if (!isDeepStrictEqual(keys, this.#keys)) this.#keys = keys;
    this.#readAt = startedAt;
    return this.#keys;
  }
}
