import { create } from "@bufbuild/protobuf";
import { concatBytes, NO_BYTES } from "../../src/protocol/base/bytes.js";
import { formatPolicy, NO_WITNESSES } from "../../src/protocol/log/policy.js";
import { toWireProof } from "../../src/protocol/log/proof.js";
import { differences, recordHash } from "../../src/protocol/log/record.js";
import { parseTilePath } from "../../src/protocol/log/tiles.js";
import { MemoryLog, seedOf } from "../support/memory-log.js";
import { apply, loggedOf, NAME, ownerOf, READS, refusal, WRITES } from "./registry.js";

export const DAY = 86_400_000;

/** What befalls an honest server too. */
const MISHAPS = ["refuse", "lose the reply", "delay the request", "refuse proofs"];

// Each lie is a choice of the server's at some call.

export const LOG_LIES = [
  "drop a write",
  "never log a write",
  "refuse a write, and make it",
  "log a false revision",
  "log half of a write",
  "log a false key",
  "log an old state",
  "invent an earlier holder",
  "go back",
  "hide a record",
  "replay an epoch",
  "date an epoch ahead",
  "keep a second log",
];

/** The first four go with most other lies, so they come up more often. */
export const ANSWER_LIES = [
  ...["answer as the log", "replay an answer", "raise the revision", "refuse proofs"].flatMap(
    (lie) => [lie, lie],
  ),
  "strip the proofs",
  "swap a key",
  "deny the name",
  "deny pki",
  "hide the recovery key",
  "hide history",
];

/** A phonebook of one name that holds its log's keys, and tells the given `lies`. */
export class Server {
  /** Undefined while the name is free. */
  state;
  /** Every state that it has had. */
  states = [undefined];
  /** The log's records as { state, author, isTrue }, and those that wait for an epoch. */
  chain = [];
  queue = [];
  /** While this is set, as when a witness is away, a request leads to no epoch. */
  isLagging = false;
  /** The lies and mishaps of the present step. */
  now = new Set();
  /** Whether the log has anything but the true writes in their order. */
  hasFalseChain = false;
  /** Whether readers have a second log that is sound in itself, having never shown the name. */
  hasTrueSecondLog;
  /** The record of the latest proof that was served from the true log. */
  proved;
  #delayed = [];
  #epochs = [];
  #ahead;
  #second;
  #ids = 0;
  #hasFailed = false;

  constructor(random, lies, impostor, trace) {
    Object.assign(this, { random, lies, impostor, trace });
    this.log = new MemoryLog();
    if (lies.includes("keep a second log"))
      this.#second = new MemoryLog({ seed: seedOf("second"), origin: "second.test" });
    this.epoch();
  }

  get hasEpochAhead() {
    return !!this.#ahead;
  }

  /** Chooses how to behave until this is called again. */
  choose({ isCalm = false } = {}) {
    const some = (list, odds) => list.filter(() => this.random.below(odds) === 0);
    this.now = new Set(isCalm ? [] : [...some(MISHAPS, 14), ...some(this.lies, 2)]);
    this.old = this.random.below(3) ? this.states.at(-2) : this.random.pick(this.states);
    this.proved = undefined;
    this.#hasFailed = false;
  }

  /** What the server does between requests. */
  act() {
    const { now, state } = this;
    for (const late of this.#delayed.splice(0)) this.#attempt(...late);
    if (now.has("go back")) [this.state, this.hasFalseChain] = [this.old, true];
    if (now.has("log an old state")) this.#queueFalse(this.old);
    if (now.has("log a false key") && state) this.#queueFalse(this.#swapped(state));
    if (now.has("log a false key") && this.random.below(2)) this.#queueFalse(state);
    if (now.has("date an epoch ahead") && !this.#ahead) {
      this.epoch();
      const time = new Date(Date.now() + 30 * DAY);
      this.#ahead = { ...this.log.epoch({ time }), chain: [...this.chain], time };
      this.epoch();
    }
  }

  epoch({ isEmpty = false } = {}) {
    for (const record of isEmpty ? [] : this.queue.splice(0)) {
      const { state, kind, revision = state?.revision } = record;
      this.log.record(NAME, loggedOf(state), { kind, revision, time: new Date(Date.now()) });
      this.chain.push(record);
    }
    this.#epochs.push({
      ...this.log.epoch({ time: new Date(Date.now()) }),
      chain: [...this.chain],
    });
  }

  /** Logs the present state as the first of a log that begins now. */
  beginLog() {
    const isFalse = this.now.has("log a false revision");
    if (isFalse) [this.state, this.hasFalseChain] = [this.old, true];
    const [{ state }, revision] = [this, isFalse ? 99 : undefined];
    this.queue = state
      ? [
          {
            state,
            kind: "imported",
            revision,
            author: this.queue.at(-1)?.author,
            isTrue: true,
            imports: this.queue,
          },
        ]
      : [];
    this.hasNoLog = false;
    this.epoch();
  }

  /** The way in for one of the actors. */
  transportFor(actor) {
    return {
      unary: async (method, _signal, _timeout, _header, request) => ({
        message: create(method.output, await this.#answer(actor, method.localName, request)),
      }),
    };
  }

  /** The log's public files, as an audit reads them. */
  file(path) {
    if (path === "/log/policy") return this.#policy();
    const [, , id, ...rest] = path.split("/");
    const log = [this.log, this.#second].find((one) => one?.id === id);
    const tile = parseTilePath(rest.join("/"));
    return tile ? log?.tile(tile) : log?.published?.checkpoint;
  }

  async #answer(actor, method, request) {
    const { now } = this;
    if (WRITES.includes(method)) return this.#write(actor, method, request);
    if (READS[method]) {
      if (now.has("refuse") && this.random.below(3) === 0) throw refusal("unavailable");
      const state = this.#showsAhead(actor) ? this.#ahead.chain.at(-1)?.state : this.#shown();
      const isHidden = now.has("hide history") && state;
      return READS[method](isHidden ? { ...state, rotations: [], recoveries: [] } : state, request);
    }
    if (this.hasNoLog) throw Object.assign(refusal("unimplemented"), { code: 12, details: [] });
    if (method === "getPolicy") return { policy: this.#policy() };
    if (method === "batchProve") {
      if (now.has("refuse proofs")) throw refusal("unavailable");
      if (!this.isLagging && this.queue.length > 0) this.epoch();
    }
    const log = this.#logFor(actor, method === "batchProve");
    if (method === "proveConsistency")
      return {
        consistency: await log.consistency(Number(request.oldSize), Number(request.newSize)),
      };
    if (method === "getChain") return { links: this.#links(log, Number(request.afterVersion)) };
    const latest = log.published;
    if (log === this.log) {
      if (now.has("replay an epoch")) log.published = this.random.pick(this.#epochs);
      else if (this.#showsAhead(actor)) log.published = this.#ahead;
      this.proved = (log.published.chain ?? this.chain).at(-1);
    }
    const value = toWireProof(log.proveName(NAME));
    const epoch = await log.proveEpoch(Number(request.knownSize));
    log.published = latest;
    return { epoch, results: [{ outcome: { case: "proof", value } }] };
  }

  /** Whether the day of the epoch that was dated ahead has come. */
  #showsAhead(actor) {
    return actor.isReader && Math.abs(Date.now() - this.#ahead?.time) < DAY;
  }

  #write(actor, method, request) {
    const { now } = this;
    // Each strikes once, so that the client's repeat of the request gets through.
    this.#hasFailed ||=
      now.has("refuse") || now.has("delay the request") || now.has("lose the reply");
    if (now.delete("refuse")) throw refusal("unavailable");
    if (now.delete("delay the request")) {
      this.#delayed.push([actor, method, request]);
      actor.onWrite(this.#outcomeOf(method, request), "sent");
      throw refusal("unavailable");
    }
    const before = this.state;
    const after = this.#make(actor, method, request);
    const isLost = now.delete("lose the reply");
    const isRefused = now.has("refuse a write, and make it");
    // A client knows which registration it has made only once it has read the name back.
    // A refusal after a failure leaves it in doubt too.
    if (method === "provision" || (isRefused && this.#hasFailed))
      actor.onWrite([before, after], "sent");
    else if (!isRefused) actor.onWrite([before, after], isLost ? "sent" : "acknowledged");
    if (now.has("drop a write")) this.state = before;
    if (isLost || isRefused) throw refusal(isRefused ? "bad_signature" : "unavailable");
    return { revision: BigInt(after?.revision ?? 0) };
  }

  #outcomeOf(method, request) {
    try {
      return [this.state, apply(this.state, method, request, () => this.#idFor(this.#ids))[1]];
    } catch {
      return [this.state, this.state];
    }
  }

  #attempt(actor, method, request) {
    try {
      const before = this.state;
      actor.onWrite([before, this.#make(actor, method, request)], "sent");
    } catch {
      // It has gone stale meanwhile.
    }
  }

  #idFor(number) {
    return seedOf(`registration ${number}`).slice(0, 16);
  }

  #make(author, method, request) {
    const { now, state: before } = this;
    const [kind, state] = apply(before, method, request, () => this.#idFor(this.#ids++));
    this.states.push(state);
    this.state = state;
    if (before && state && differences(loggedOf(before), loggedOf(state)).length === 0)
      return state;
    this.trace(`  ${method} is ${kind} at revision ${state?.revision}`);
    if (now.has("invent an earlier holder") && !before) {
      this.#queueFalse({ ...this.#swapped(state), registrationId: this.#idFor(this.#ids++) });
      this.pendingEnd = true;
    }
    const record = {
      state,
      kind,
      author,
      isTrue: !before || !now.has("refuse a write, and make it"),
    };
    if (now.has("log a false revision")) record.revision = this.random.pick([1, 99]);
    if (now.has("log half of a write") && ["rotated", "recovered"].includes(kind)) {
      const content = concatBytes(ownerOf(state), before.key.content.subarray(32));
      Object.assign(record, { state: { ...state, key: { content } }, isTrue: false });
    }
    const isLeftOut = now.has("drop a write") || now.has("never log a write");
    this.hasFalseChain ||= isLeftOut || !record.isTrue || record.revision !== undefined;
    if (this.pendingEnd) this.#queueFalse(undefined);
    this.pendingEnd = false;
    if (!isLeftOut) this.queue.push(record);
    return state;
  }

  #queueFalse(state) {
    const wasThere = (this.queue.at(-1) ?? this.chain.at(-1))?.state;
    if (!state && !wasThere) return;
    const kind = !state ? "deleted" : wasThere ? "changed" : "provisioned";
    this.queue.push({ state, kind, isTrue: false });
    this.hasFalseChain = true;
  }

  #swapped(state) {
    const { keyFile } = this.impostor;
    const content = this.random.below(2)
      ? keyFile
      : concatBytes(ownerOf(state), keyFile.subarray(32));
    return { ...state, key: { content } };
  }

  /** The state that reads are answered from. */
  #shown() {
    const { now } = this;
    let state = this.state;
    if (now.has("answer as the log")) state = this.chain.at(-1)?.state;
    if (now.has("replay an answer")) state = this.old;
    if (!state || now.has("deny the name")) return undefined;
    state = { ...state };
    if (now.has("raise the revision")) state.revision += 90;
    if (now.has("deny pki")) state.pki = undefined;
    if (now.has("hide the recovery key"))
      Object.assign(state, { recoveryKey: NO_BYTES, recoveryCounter: 0 });
    if (now.has("swap a key"))
      state.key = { content: concatBytes(ownerOf(state), this.impostor.keyFile.subarray(32)) };
    if (now.has("strip the proofs"))
      for (const file of ["key", "pki"]) state[file] &&= { content: state[file].content };
    return state;
  }

  #policy() {
    if (!this.#second) return this.log.policy;
    return formatPolicy({
      ...NO_WITNESSES,
      logs: [this.log, this.#second].map(({ signer: key }) => ({ key })),
    });
  }

  /** Readers get the second log, whose map has whatever they are told and no entry for it. */
  #logFor(actor, isNewEpoch) {
    if (!this.#second || !actor.isReader) return this.log;
    if (isNewEpoch) {
      const [shown, state] = [new MemoryLog(), this.#shown()];
      if (state)
        shown.record(NAME, loggedOf(state), { revision: state.revision, time: new Date(0) });
      this.hasTrueSecondLog = this.hasTrueSecondLog !== false && !state;
      this.#second.epoch({ shown, time: new Date(Date.now()) });
    }
    return this.#second;
  }

  /** A tombstone erases all that came before it. */
  #links(log, after) {
    const records = log.published.records.get(NAME) ?? [];
    const erased = this.now.has("hide a record")
      ? records.length
      : this.chain.findLastIndex(({ state }) => !state);
    return records
      .map((value, index) =>
        index < erased && log === this.log
          ? { case: "recordHash", value: recordHash(value) }
          : { case: "record", value },
      )
      .slice(after)
      .map((content) => ({ content }));
  }
}
