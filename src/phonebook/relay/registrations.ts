import { randomBytes } from "node:crypto";
import { Batcher } from "../../protocol/base/batcher.js";
import { toHex } from "../../protocol/base/bytes.js";
import { unavailable } from "../../protocol/base/errors.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { RelayProcess, RelayTables } from "../../store/relay-tables.js";

export type { RelayProcess };

const RENEW_MS = 3000;
const LEASE_SECONDS = 20;
const PROCESS_ID_BYTES = 8;
const TOKEN_BYTES = PROCESS_ID_BYTES + 16;

/** A listener, as far as finding it goes. */
export interface Registered {
  readonly name: FoldedName;
  readonly services: string[];
  /** It is "lost" if its row is, as after a failover. */
  end(why: "replaced" | "lost"): void;
}

/**
 * Which process holds each listener. This one's are in memory and in the database, under a lease.
 * Of two listeners that share a name and a service, the newer stays: at once within a process, and
 * at the next renewal across processes. Calls go to the newer from the start.
 */
export class Registrations<Listener extends Registered> {
  readonly self: RelayProcess;
  readonly #tables: RelayTables;
  readonly #byId = new Map<number, Listener>();
  readonly #idsByName = new Map<FoldedName, number[]>();
  readonly #inserts = new Batcher<Listener, number>((listeners) => this.#insert(listeners));
  readonly #deletes = new Batcher<number, void>(async (ids) => {
    await this.#tables.remove(this.self.id, ids);
    return [];
  });
  #timer: NodeJS.Timeout | undefined;
  #leasedAt: number | undefined;
  #adding = 0;
  #isRenewing = false;
  #isClosed = false;

  constructor(tables: RelayTables) {
    this.#tables = tables;
    this.self = {
      id: toHex(randomBytes(PROCESS_ID_BYTES)),
      secret: randomBytes(32),
      host: "",
      port: 0,
    };
  }

  /** Takes the address at which other processes reach this one. */
  start(host: string, port: number): void {
    Object.assign(this.self, { host, port });
    this.#timer = setInterval(() => void this.#renew(), RENEW_MS).unref();
  }

  /** Returns the function that removes the listener. */
  async add(listener: Listener): Promise<() => void> {
    this.#adding++;
    try {
      const id = await this.#inserts.add(listener);
      this.#hold(id, listener);
      return () => {
        if (this.#byId.get(id) === listener) this.#remove(id);
      };
    } finally {
      this.#adding--;
    }
  }

  held(id: number): Listener | undefined {
    return this.#byId.get(id);
  }

  find(name: FoldedName, service: string): ReturnType<RelayTables["findListener"]> {
    return this.#tables.findListener(name, service);
  }

  /** A call's token starts with the id of the process that waits for it. */
  newToken(): Uint8Array {
    const token = randomBytes(TOKEN_BYTES);
    token.write(this.self.id, "hex");
    return token;
  }

  async issuerOf(token: Uint8Array): Promise<RelayProcess | undefined> {
    if (token.length !== TOKEN_BYTES) return undefined;
    const id = toHex(token.subarray(0, PROCESS_ID_BYTES));
    return id === this.self.id ? this.self : this.#tables.findProcess(id);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearInterval(this.#timer);
    // If this fails, the lease runs out.
    if (this.#leasedAt !== undefined) await this.#tables.release(this.self.id).catch(() => {});
  }

  async #insert(listeners: Listener[]): Promise<number[]> {
    const isFresh =
      this.#leasedAt !== undefined && performance.now() - this.#leasedAt < 2 * RENEW_MS;
    if (!isFresh) await this.#lease();
    return this.#tables.add(this.self.id, listeners);
  }

  async #lease(): Promise<void> {
    if (this.#isClosed) throw unavailable("the server is stopping");
    await this.#tables.lease(this.self, LEASE_SECONDS);
    this.#leasedAt = performance.now();
  }

  #hold(id: number, listener: Listener): void {
    // Only a failover can give out an id again, and it has lost the earlier row.
    const earlier = this.#forget(id);
    earlier?.end("lost");
    const others = this.#idsByName.get(listener.name) ?? [];
    this.#byId.set(id, listener);
    this.#idsByName.set(listener.name, [...others, id]);
    for (const other of others) {
      const services = this.#byId.get(other)?.services;
      if (services?.some((service) => listener.services.includes(service)))
        this.#end(Math.min(id, other), "replaced");
    }
  }

  #end(id: number, why: "replaced" | "lost"): void {
    this.#remove(id)?.end(why);
  }

  #remove(id: number): Listener | undefined {
    if (this.#byId.has(id)) this.#delete(id);
    return this.#forget(id);
  }

  #forget(id: number): Listener | undefined {
    const listener = this.#byId.get(id);
    if (!listener) return undefined;
    this.#byId.delete(id);
    const others = this.#idsByName.get(listener.name)?.filter((other) => other !== id) ?? [];
    if (others.length > 0) this.#idsByName.set(listener.name, others);
    else this.#idsByName.delete(listener.name);
    return listener;
  }

  #delete(id: number): void {
    // The next renewal finds a row that this has left.
    if (!this.#isClosed) this.#deletes.add(id).catch(() => {});
  }

  /** Renews the lease, and brings memory and the database back in step. */
  async #renew(): Promise<void> {
    if (this.#isRenewing || this.#byId.size === 0) return;
    this.#isRenewing = true;
    try {
      await this.#lease();
      const missing = new Set(this.#byId.keys());
      for (const { id, isReplaced } of await this.#tables.heldBy(this.self.id)) {
        missing.delete(id);
        if (!this.#byId.has(id) && this.#adding === 0) this.#delete(id);
        else if (isReplaced) this.#end(id, "replaced");
      }
      for (const id of missing) this.#end(id, "lost");
    } catch {
      // The database is away. The listeners stay, and can be called again once it is back.
    } finally {
      this.#isRenewing = false;
    }
  }
}
