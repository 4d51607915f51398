import { sleep } from "../../client/net/connection.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason, messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import type { Channel } from "./channel.js";
import { KeyWatch } from "./key-watch.js";
import type { Peer, Peers } from "./peers.js";

/** Anyone can claim an allowed name, and must not use up our share of the phonebook with it. */
export const LOOKUP_PAUSE_MS = 250;
/** With a forwarded connection each, they stay within the usual limit of 1,024 open files. */
export const MAX_CHANNELS = 256;
export const MAX_CHANNELS_PER_NAME = 64;

export class TooManyChannels extends Error {}

/** Who may call a listener, and whose channels may stay open. It knows nothing of the transport. */
export class Admission {
  readonly #peers: Peers;
  readonly #open: KeyWatch;
  #allowed = new Map<FoldedName, () => Promise<Peer>>();
  /** Allowed names that could not be pinned, so that whoever has them first will be trusted. */
  readonly #unseen = new Set<FoldedName>();
  /** Allowed names whose first lookup is over. */
  #lookedUp = new Set<FoldedName>();
  /** Admitted callers whose path is still being chosen. */
  readonly #opening: FoldedName[] = [];

  constructor(peers: Peers) {
    this.#peers = peers;
    this.#open = new KeyWatch(peers);
  }

  /**
   * Replaces the list at once, and ends the channels of names that left it. Then pins new names.
   * To refuse one that nobody holds is to leave it out, and to throw once the rest are in force.
   */
  async allow(names: string[], unheld: "warn" | "refuse" = "warn"): Promise<void> {
    const before = this.#allowed;
    const folded = [...new Set(names.map((name) => foldName(name)))];
    const lookupOf = (name: FoldedName): (() => Promise<Peer>) =>
      before.get(name) ?? throttle(LOOKUP_PAUSE_MS, () => this.#find(name));
    this.#allowed = new Map(folded.map((name) => [name, lookupOf(name)]));
    for (const channel of this.#open.channels()) {
      if (!this.allows(channel.peer)) this.#open.shutOut(channel, "it is no longer allowed");
    }
    this.#lookedUp = new Set(folded.filter((name) => this.#lookedUp.has(name)));
    const added = folded.filter((name) => !this.#lookedUp.has(name));
    const isKept = await Promise.all(added.map((name) => this.#pin(name, unheld)));
    const refused = added.filter((_, at) => !isKept[at]).map((name) => quote(name));
    if (refused.length === 0) return;
    throw new DensysError(
      "name_not_found",
      `cannot allow ${refused.join(", ")}: nobody has ${refused.length > 1 ? "these names" : "that name"}; check the spelling`,
    );
  }

  /** Takes a folded name. */
  allows(name: string): boolean {
    return this.#allowed.has(name as FoldedName);
  }

  /**
   * Admits a caller that `isProvedBy` its name's present key, or throws why not. `open` makes its
   * channel, which counts from now, so that callers side by side cannot pass the limits.
   */
  async admit(
    name: FoldedName,
    isProvedBy: (owner: PublicKey) => boolean,
    open: () => Channel | undefined | Promise<Channel | undefined>,
  ): Promise<Channel | undefined> {
    const peer = await this.#allowed.get(name)?.();
    if (!peer || !this.allows(name)) throw new Error("that name is not allowed");
    if (!isProvedBy(peer.owner)) throw new Error("it does not have that name's present key");
    const opening = this.#opening.filter((other) => other === name);
    if (this.#open.channels(name).length + opening.length >= MAX_CHANNELS_PER_NAME)
      throw new TooManyChannels(`that name has ${MAX_CHANNELS_PER_NAME} channels open already`);
    if (this.#open.channels().length + this.#opening.length >= MAX_CHANNELS)
      throw new TooManyChannels(`${MAX_CHANNELS} channels are open already`);
    this.#opening.push(name);
    try {
      const channel = await open();
      if (!channel) return undefined;
      this.#open.add(channel, peer);
      if (this.allows(name)) return channel;
      this.#open.shutOut(channel, "it is no longer allowed");
      return undefined;
    } finally {
      this.#opening.splice(this.#opening.indexOf(name), 1);
    }
  }

  async #find(name: FoldedName): Promise<Peer> {
    const peer = await this.#peers.find(name, "key");
    if (peer.fingerprint && this.#unseen.delete(name)) {
      this.#peers.warn(
        `${quote(name)} is seen for the first time, and may now call; compare its fingerprint with its owner's: ${peer.fingerprint}`,
      );
    }
    return peer;
  }

  /** So that it can call even if the phonebook goes down first, and a misspelling shows now. */
  async #pin(name: FoldedName, unheld: "warn" | "refuse"): Promise<boolean> {
    try {
      await this.#allowed.get(name)?.();
    } catch (error) {
      if (unheld === "refuse" && hasReason(error, "name_not_found")) {
        this.#allowed.delete(name);
        return false;
      }
      const isNew = !(await this.#peers.isPinned(name));
      if (isNew) this.#unseen.add(name);
      this.#peers.warn(
        isNew && hasReason(error, "name_not_found")
          ? `nobody has the name ${quote(name)}; anyone can take it, and will then be admitted, so check its spelling`
          : `${quote(name)} cannot call at present: ${messageOf(error)}`,
      );
    }
    if (this.allows(name)) this.#lookedUp.add(name);
    return true;
  }
}

/**
 * Runs `work` one at a time, with a pause between runs. All who ask meanwhile share the next run,
 * so nobody gets an answer that is older than their question.
 */
export function throttle<T>(pauseMs: number, work: () => Promise<T>): () => Promise<T> {
  let previous: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  let readyAt = 0;
  const run = async (): Promise<T> => {
    await sleep(Math.max(readyAt - performance.now(), 0));
    next = undefined;
    readyAt = performance.now() + pauseMs;
    return work();
  };
  return () => {
    next ??= previous.then(run, run);
    previous = next;
    return next;
  };
}
