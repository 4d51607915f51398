import { sleep } from "../../client/net/connection.js";
import { DensysError } from "../../protocol/base/errors.js";
import { MAX_BATCH } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { Channel } from "./channel.js";
import type { Peer, Peers } from "./peers.js";

/** A short channel costs the phonebook no watch, and a burst of them one. */
const START_PAUSE_MS = 500;
/** Between lookups, while the phonebook gives no watch. */
const RETRY_MS = 15_000;

/** The open channels. It cuts each one whose peer's name no longer has the key that was proved. */
export class KeyWatch {
  readonly #peers: Peers;
  readonly #open = new Map<FoldedName, Map<Channel, Peer>>();
  #watching: AbortController | undefined;
  #restart: NodeJS.Timeout | undefined;

  constructor(peers: Peers) {
    this.#peers = peers;
  }

  /** Of one name, or of all. */
  channels(name?: FoldedName): Channel[] {
    const names = name === undefined ? [...this.#open.keys()] : [name];
    return names.flatMap((one) => [...(this.#open.get(one)?.keys() ?? [])]);
  }

  add(channel: Channel, proved: Peer): void {
    const name = channel.peer as FoldedName;
    const channels = this.#open.get(name) ?? new Map<Channel, Peer>();
    this.#open.set(name, channels.set(channel, proved));
    channel.once("close", () => {
      channels.delete(channel);
      if (channels.size === 0) this.#open.delete(name);
      if (this.#open.size > 0) return;
      clearTimeout(this.#restart);
      this.#restart = undefined;
      this.#watching?.abort();
    });
    // Also for a name that is watched: a new watch starts with the present state, and so shows a
    // change that came between the lookup and now.
    this.#restart ??= setTimeout(() => this.#watchAll(), START_PAUSE_MS).unref();
  }

  /** Cuts a channel, and tells both the user and the channel's owner why. */
  shutOut(channel: Channel, why: string): void {
    const message = `ended the channel to ${quote(channel.peer)}: ${why}`;
    this.#peers.warn(message);
    channel.cut(new DensysError("not_admitted", message));
  }

  #watchAll(): void {
    this.#restart = undefined;
    this.#watching?.abort();
    this.#watching = new AbortController();
    const names = [...this.#open.keys()];
    for (let at = 0; at < names.length; at += MAX_BATCH)
      void this.#watch(names.slice(at, at + MAX_BATCH), this.#watching.signal);
  }

  async #watch(names: FoldedName[], signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        for await (const { name, peer } of this.#peers.watch(names, signal))
          await this.#review(name, peer);
      } catch {
        for (const name of names) if (!signal.aborted) await this.#review(name);
        await sleep(RETRY_MS, signal);
      }
    }
  }

  /** An event may be older than a channel, so only a lookup that is newer than both ends one. */
  async #review(name: FoldedName, seen?: Peer): Promise<void> {
    const doubted = [...(this.#open.get(name) ?? [])].filter(
      ([, proved]) => proved.holder !== seen?.holder,
    );
    if (doubted.length === 0) return;
    const objectionTo = await this.#peers.review(name);
    for (const [channel, proved] of doubted) {
      const why = objectionTo(proved);
      if (why && !channel.closed) this.shutOut(channel, why);
    }
  }
}
