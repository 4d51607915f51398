import { and, arrayContains, desc, eq, gt, inArray, lt, sql } from "drizzle-orm";
import type { FoldedName } from "../protocol/names/name.js";
import { type Database, type Orm, withinDeadline } from "./connection/database.js";
import { relayListeners as listeners, relayProcesses as processes } from "./tables/relay.js";

export type RelayProcess = Omit<typeof processes.$inferSelect, "leasedUntil">;

const { id, host, port, secret } = processes;
const PROCESS = { id, host, port, secret };
// Leases go by the database's clock, which all processes share.
const IS_LEASED = gt(processes.leasedUntil, sql`now()`);
const IS_ABANDONED = lt(processes.leasedUntil, sql`now() - interval '10 minutes'`);

/** The relay's listeners, and the processes that hold them. */
export class RelayTables {
  readonly #reads: Orm;
  readonly #writes: Orm;

  constructor({ batches, general }: Database) {
    this.#reads = batches;
    this.#writes = general;
  }

  /** Takes or renews a lease, and clears away what dead processes have left. */
  async lease(process: RelayProcess, seconds: number): Promise<void> {
    const leasedUntil = sql`now() + make_interval(secs => ${seconds})`;
    await withinDeadline(
      this.#writes
        .insert(processes)
        .values({ ...process, leasedUntil })
        .onConflictDoUpdate({ target: id, set: { leasedUntil } }),
    );
    await withinDeadline(this.#writes.delete(processes).where(IS_ABANDONED));
  }

  /** Removes a process with its listeners. */
  async release(process: string): Promise<void> {
    await withinDeadline(this.#writes.delete(processes).where(eq(id, process)));
  }

  /** Returns each one's id, in order. */
  async add(process: string, added: { name: FoldedName; services: string[] }[]): Promise<number[]> {
    const rows = added.map(({ name, services }) => ({ process, name, services }));
    const query = this.#writes.insert(listeners).values(rows).returning({ id: listeners.id });
    return (await withinDeadline(query)).map((row) => row.id);
  }

  async remove(process: string, ids: number[]): Promise<void> {
    const chosen = and(eq(listeners.process, process), inArray(listeners.id, ids));
    await withinDeadline(this.#writes.delete(listeners).where(chosen));
  }

  /** A process's listeners, and whether a newer one has a service of each. */
  heldBy(process: string): Promise<{ id: number; isReplaced: boolean }[]> {
    const isReplaced = sql<boolean>`exists (
      select from relay_listeners newer join relay_processes holder on holder.id = newer.process
      where newer.name = relay_listeners.name and newer.id > relay_listeners.id
        and newer.services && relay_listeners.services and holder.leased_until > now())`;
    return withinDeadline(
      this.#reads
        .select({ id: listeners.id, isReplaced })
        .from(listeners)
        .where(eq(listeners.process, process)),
    );
  }

  async findListener(
    name: FoldedName,
    service: string,
  ): Promise<{ id: number; process: RelayProcess } | undefined> {
    const query = this.#reads
      .select({ id: listeners.id, process: PROCESS })
      .from(listeners)
      .innerJoin(processes, eq(id, listeners.process))
      .where(and(eq(listeners.name, name), arrayContains(listeners.services, [service]), IS_LEASED))
      .orderBy(desc(listeners.id))
      .limit(1);
    return (await withinDeadline(query))[0];
  }

  async findProcess(process: string): Promise<RelayProcess | undefined> {
    const query = this.#reads
      .select(PROCESS)
      .from(processes)
      .where(and(eq(id, process), IS_LEASED));
    return (await withinDeadline(query))[0];
  }
}
