import { audit } from "../../src/audit/audit.js";
import { fetchPublishedKeys } from "../../src/cli/keys/published-keys.js";
import { Densys, DensysError, Identity } from "../../src/client/index.js";
import { fieldsOf } from "../../src/client/journal/entries.js";
import { toHex } from "../../src/protocol/base/bytes.js";
import { MAX_EPOCH_AGE_MS } from "../../src/protocol/log/entry.js";
import { pkiDigestOf } from "../../src/protocol/log/record.js";
import { seedOf } from "../support/memory-log.js";
import { randomFrom } from "../support/random.js";
import { EXCEPTIONS } from "./exceptions.js";
import { loggedOf, NAME, ownerOf } from "./registry.js";
import { ANSWER_LIES, DAY, LOG_LIES, Server } from "./server.js";
import { world } from "./world.js";

// One random sequence. The owner on two devices, a thief and two readers use the real client against
// `Server`. With an honest server, nobody may be accused. With a lying one, no lie may pass.

const SERVER = "http://search.invalid";
const KEYS = Array.from({ length: 24 }, (_, index) => {
  const key = new Identity({ seed: seedOf(index), encryptionSecret: seedOf(`e${index}`) });
  return Object.defineProperty(key, "keyFile", { value: key.keyFile });
});
const [IMPOSTOR, ...FRESH] = KEYS;
/** All that the client asks of a phrase. Deriving the key is not under test. */
const PHRASES = Array.from({ length: 12 }, (_, index) => {
  const key = new Identity({ seed: seedOf(`phrase ${index}`) });
  return { key, keyFor: () => key };
});
/** What an honest server can cause. */
const HONEST = [
  "not_logged",
  "withheld",
  "unavailable",
  "name_not_found",
  "file_not_found",
  "no_log",
];
const FIELDS = ["registrationId", "owner", "encryptionKey", "recoveryKey", "pkiDigest"];

const WRITE_KINDS = ["rotate", "put key", "put pki", "delete", "phrase", "recover", "same"];
const READ_KINDS = ["resolve", "resolve", "key", "pki", "list"];

class Violation extends Error {}

const valuesOf = (state) => (state ? fieldsOf(loggedOf(state)) : { registrationId: "" });
const problemOf = (error) => error.problem ?? error.reason;
const outcomeOf = (promise) =>
  promise.then(
    (value) => ({ value }),
    (error) => {
      if (error instanceof DensysError) return { error };
      throw error;
    },
  );

/** Gives the violation with the steps that led to it, or else what the sequence met. */
export async function play(seed) {
  const sequence = new Sequence(seed);
  try {
    await sequence.play();
    return { met: sequence.met };
  } catch (error) {
    const violation = error instanceof Violation ? error.message : error.stack;
    return { violation, steps: sequence.steps };
  }
}

class Sequence {
  steps = [];
  met = new Set();
  /** For each logged field: each value that a write gave it, and when one replaced that. */
  #values = Object.fromEntries(FIELDS.map((field) => [field, new Map()]));
  /** The first false value that a reader took without a warning. */
  #deception;
  #used = { keys: 0, phrases: 0, files: 0 };

  constructor(seed) {
    this.random = randomFrom(seed);
    world.reset(this.random);
    // Each sequence keeps to a few lies and kinds of step, so that those meet each other often.
    const { below, pick } = this.random;
    const some = (count, list) => Array.from({ length: count }, () => pick(list));
    this.isHonest = below(4) === 0;
    // In some, the owner writes in peace, and the server spends all its lies on one reader.
    this.isAboutReads = !this.isHonest && below(3) === 0;
    const [ofLog, ofAnswers, writes] = this.isAboutReads
      ? [0, below(3), 1]
      : [below(3), 1 + below(3), 2 + below(5)];
    const lies = this.isHonest ? [] : [...some(ofLog, LOG_LIES), ...some(ofAnswers, ANSWER_LIES)];
    if (this.isAboutReads) lies.push("replay an answer", "raise the revision", "refuse proofs");
    const reads = this.isAboutReads ? READ_KINDS : some(1 + below(2), READ_KINDS);
    this.kinds = { writes: some(writes, WRITE_KINDS), reads };
    this.isImported = below(lies.includes("log a false revision") ? 2 : 8) === 0;
    this.server = new Server(this.random, lies, IMPOSTOR, (line) => this.steps.push(line));
    this.#values.registrationId.set("", Number.POSITIVE_INFINITY);
    this.devices = [this.#actor("owner")];
    this.readers = ["reader 1", "reader 2"].map((name) => this.#actor(name, { isReader: true }));
    this.thief = this.#actor("thief");
  }

  async play() {
    const { random, server } = this;
    const [owner] = this.devices;
    if (this.isImported) await this.#beforeTheLog(owner);
    else await this.#step("provision", () => this.#provision(owner), { isCalm: this.isAboutReads });
    if (!this.isAboutReads && random.below(2))
      await this.#step("reader 1 reads", () => this.#read(this.readers[0]), { isCalm: true });
    if (this.isAboutReads) await this.#writeAndRead(owner, this.readers[0]);
    for (let left = this.isAboutReads ? 0 : 3 + random.below(8); left > 0 && !this.isOver; left--) {
      const device = random.pick(this.devices);
      const reader = this.readers[random.below(5) === 0 ? 1 : 0];
      const roll = random.below(20);
      if (roll < 6) await this.#step(`${device.name} writes`, () => this.#write(device));
      else if (roll < 12) await this.#step(`${reader.name} reads`, () => this.#read(reader));
      else if (roll < 14) await this.#step(`${device.name} checks`, () => this.#check(device));
      else if (roll < 15) await this.#step("a thief writes", () => this.#steal());
      else if (roll < 16) await this.#step(`${device.name} imports`, () => this.#exchange(device));
      else if (roll < 17) server.isLagging = !server.isLagging;
      else await this.#wait(reader);
      if (this.#deception) break;
    }
    if (!this.isOver && !this.#deception && !this.isHonest)
      await this.#wait(
        this.readers[server.hasEpochAhead ? 1 : random.below(2)],
        server.hasEpochAhead,
      );
    if (!this.isOver) await this.#conclude();
  }

  async #writeAndRead(owner, reader) {
    if (this.random.below(2))
      await this.#step("owner writes", () => this.#write(owner, "put pki"), { isCalm: true });
    for (const _ of [1, 2]) {
      await this.#step("reader 1 reads", () => this.#read(reader), { isCalm: true });
      await this.#step("owner writes", () => this.#write(owner), { isCalm: true });
      for (const isCalm of [this.random.below(2) === 0, false, false])
        await this.#step("reader 1 reads", () => this.#read(reader), { isCalm });
    }
  }

  #actor(name, more) {
    const pins = Object.assign(new Map(), { logStore: new Map() });
    const actor = {
      name,
      pins,
      warnings: [],
      writes: [],
      sent: [],
      keys: [],
      known: new Set(),
      accepted: 0,
      ...more,
    };
    // A thief runs no check, so nobody would notice that the server keeps their write back.
    actor.onWrite = (states, status) =>
      this.#onWrite(actor, states, actor === this.thief ? "sent" : status);
    actor.options = {
      server: SERVER,
      transport: this.server.transportFor(actor),
      logWaitMs: 30,
      retries: this.random.below(2),
      onUnlogged: (warning) => actor.warnings.push(warning),
    };
    actor.client = new Densys({ ...actor.options, pins });
    return actor;
  }

  async #step(title, work, options) {
    this.server.choose(options);
    this.steps.push(
      `${title}${this.server.isLagging ? ", lagging" : ""} [${[...this.server.now].join("; ")}]`,
    );
    this.server.act();
    await work();
  }

  #onWrite(actor, [before, after], status) {
    const [was, is] = [valuesOf(before), valuesOf(after)];
    const changed = FIELDS.filter((field) => is[field] !== undefined && is[field] !== was[field]);
    // Any acknowledged write also says that the name is there.
    for (const field of new Set([...changed, ...(before ? ["registrationId"] : [])])) {
      const values = this.#values[field];
      for (const [value, until] of status === "acknowledged" ? values : [])
        values.set(value, Math.min(until, Date.now()));
      values.set(is[field], Number.POSITIVE_INFINITY);
    }
    if (after !== before || status === "acknowledged") actor.sent.push(after);
    if (changed.length > 0 && status === "acknowledged") actor.writes.push({ before, after });
  }

  /** A name from a 0.1 server, which the log imports when it begins. */
  async #beforeTheLog(owner) {
    this.server.hasNoLog = true;
    this.server.isLagging = true;
    await this.#step("provision with no log", () => this.#provision(owner), { isCalm: true });
    if (this.random.below(2))
      await this.#step("write with no log", () => this.#write(owner), { isCalm: true });
    await this.#step("the log begins", async () => this.server.beginLog());
    // The log is owed nothing of a name that went before it began.
    if (!this.server.state) owner.writes.length = 0;
    this.server.isLagging = false;
  }

  #freshKey(actor) {
    const key = FRESH[this.#used.keys++];
    if (actor !== this.thief) for (const { keys } of this.devices) keys.push(key);
    return key;
  }

  async #provision(device) {
    const key = this.#freshKey(device);
    await outcomeOf(device.client.provision(NAME, key, { inviteToken: "invited" }));
  }

  async #write(actor, kind = this.random.pick(this.kinds.writes)) {
    const { state } = this.server;
    if (!state) return actor === this.thief ? undefined : this.#provision(actor);
    const { client } = actor;
    const key = KEYS.find(({ publicKey }) => toHex(publicKey.key) === toHex(ownerOf(state)));
    const phrase = PHRASES.find(({ key }) => toHex(key.publicKey.key) === toHex(state.recoveryKey));
    const [newKey, newPhrase] = [() => this.#freshKey(actor), () => PHRASES[this.#used.phrases++]];
    const withEncryptionKey = ({ keyFile }) =>
      Uint8Array.of(...key.publicKey.key, ...keyFile.subarray(32));
    const [toss, hasPhrase] = [this.random.below(2), phrase && actor !== this.thief];
    const setPhrase = !phrase && (() => client.setRecoveryKey(NAME, key, newPhrase()));
    const writes = {
      rotate: () => client.rotate(NAME, key, newKey()),
      "put key": () => client.put(NAME, "key", withEncryptionKey(newKey()), key),
      same: () => {
        // Whoever put this file there, the actor now signs it too.
        actor.sent.push(state);
        this.#values.encryptionKey.set(valuesOf(state).encryptionKey, Number.POSITIVE_INFINITY);
        return client.put(NAME, "key", state.key.content, key);
      },
      "put pki":
        state.pki && toss
          ? () => client.delete(NAME, "pki", key)
          : () => client.put(NAME, "pki", Uint8Array.of(1, this.#used.files++ % 2), key),
      delete: !phrase && (() => client.delete(NAME, "key", key)),
      phrase: hasPhrase
        ? () =>
            toss
              ? client.replaceRecoveryKey(NAME, phrase, newPhrase())
              : client.removeRecoveryKey(NAME, phrase)
        : setPhrase,
      recover: hasPhrase ? () => client.recover(NAME, phrase, newKey()) : setPhrase,
    };
    if (!writes[kind]) return;
    const { error } = await outcomeOf(writes[kind]());
    this.steps.push(`  ${kind}: ${error?.message ?? "done"}`);
    // People who delete a name tend to take it again.
    if (!this.server.state && this.random.below(2)) await this.#write(actor);
  }

  async #steal() {
    this.met.add("a thief");
    await this.#write(this.thief);
  }

  /** One device imports the other's export. The first time, that makes the second device. */
  async #exchange(to) {
    if (this.devices.length === 1) {
      to = this.#actor("second device", { keys: [...to.keys] });
      this.devices.push(to);
    }
    const from = this.devices.find((device) => device !== to);
    const journal = JSON.parse(JSON.stringify((await from.client.exportJournal(NAME)) ?? null));
    if (journal) await to.client.importJournal(NAME, journal);
    const made = [...this.server.chain, ...this.server.queue].filter(
      ({ author }) => author === from,
    );
    to.known = new Set([...to.known, ...from.known, ...made]);
    to.accepted = Math.max(to.accepted, from.accepted);
    for (const list of ["sent", "writes"]) to[list] = [...new Set([...to[list], ...from[list]])];
    for (const flag of ["hasMetErased", "hasTakenStart"]) to[flag] ||= from[flag];
  }

  /** Time passes, with epochs that the server may leave empty, and then someone reads. */
  async #wait(reader, isLong = false) {
    const { server } = this;
    if (!server.isLagging && server.queue.length > 0) server.epoch();
    world.pass(isLong ? 30 * DAY : 16 * 60_000);
    if (!server.isLagging) server.epoch();
    else if (!this.isHonest) server.epoch({ isEmpty: true });
    await this.#step(`time passes, and ${reader.name} reads`, () => this.#read(reader), {
      isCalm: isLong,
    });
  }

  async #read(reader) {
    const { server, random } = this;
    const how = random.pick(this.kinds.reads);
    const pinned = reader.pins.get(NAME);
    const isLate = server.chain.at(-1)?.isTrue !== false && server.queue.length > 0;
    reader.warnings.length = 0;
    const { value, error } = await outcomeOf(this.#lookUp(reader, how));
    const seen =
      value ??
      (problemOf(error) === "name_not_found"
        ? { registrationId: "" }
        : problemOf(error) === "file_not_found"
          ? { pkiDigest: "" }
          : undefined);
    this.steps.push(
      `  ${how}: ${error?.message ?? "taken"}${reader.warnings.length ? ", with a warning" : ""}`,
    );
    if (!seen) {
      this.met.add(problemOf(error));
      const isNew =
        problemOf(error) === "reregistered" &&
        pinned.registrationId !== valuesOf(server.state).registrationId;
      if (this.isHonest && !isNew && !HONEST.includes(problemOf(error)))
        throw new Violation("a reader accuses an honest server");
      if (isNew) reader.pins.delete(NAME);
      return;
    }
    if (server.hasNoLog) return;
    if (reader.warnings.length > 0) return this.#checkUnlogged(reader, seen);
    if (value && how !== "list") reader.proved = server.proved;
    if (server.now.has("refuse proofs"))
      throw new Violation("a reader is quiet although it got no proof");
    if (seen.registrationId === "" && pinned && how !== "list")
      reader.sawEndOf = pinned.registrationId;
    else if (seen.registrationId) reader.sawEndOf = undefined;
    const isStale = ([field, value]) =>
      Date.now() - (this.#values[field].get(value) ?? 0) > MAX_EPOCH_AGE_MS;
    const field = Object.entries(seen).find(isStale)?.[0];
    if (field)
      this.#deception ??= {
        field,
        isLate,
      };
  }

  /** The logged fields that a lookup gives. */
  async #lookUp(reader, how) {
    const { client, options, pins } = reader;
    if (how === "pki")
      return fieldsOf({ pkiDigest: pkiDigestOf((await client.get(NAME, "pki")).content) });
    if (how === "key") {
      const { content } = await client.get(NAME, "key");
      return fieldsOf({
        owner: { scheme: "ed25519", key: content.subarray(0, 32) },
        encryptionKey: content.subarray(32),
      });
    }
    let record;
    if (how === "resolve") record = await client.resolve(NAME);
    else {
      // As densys list and densys forget look.
      const published = await fetchPublishedKeys({ ...options, pins }, NAME);
      if (!published?.record)
        throw new DensysError(published ? "name_not_found" : "unavailable", "no key is listed");
      record = published.record;
    }
    const { registrationId, owner, recovery, files } = record;
    return fieldsOf({
      registrationId,
      owner,
      encryptionKey: files.key.content.subarray(32),
      recoveryKey: recovery?.key ?? new Uint8Array(),
      pkiDigest: pkiDigestOf(files.pki?.content),
    });
  }

  /** Not even with a warning may a reader go back behind what the log has shown it. */
  #checkUnlogged(reader, seen) {
    this.met.add("a warning");
    const { states } = this.server;
    // Of an earlier read's proof, only the keys are remembered.
    const [proved, fields] = this.server.proved
      ? [this.server.proved, ["owner", "encryptionKey", "pkiDigest"]]
      : [reader.proved, ["owner", "encryptionKey"]];
    const { registrationId = reader.pins.get(NAME)?.registrationId } = seen;
    if (registrationId === reader.sawEndOf && !this.server.proved?.state && seen.pkiDigest !== "")
      throw new Violation("a reader takes a name that it has seen deleted");
    if (
      !proved?.isTrue ||
      proved.revision ||
      valuesOf(proved.state).registrationId !== registrationId
    )
      return;
    const since = states.filter((state) => state?.revision >= proved.state.revision).map(valuesOf);
    const isOlder = (field) =>
      seen[field] !== undefined && !since.some((one) => one[field] === seen[field]);
    const field = fields.find(isOlder);
    if (field) throw new Violation(`a reader takes an older ${field} than the log has proved`);
  }

  /** Whether the check passes. A user accepts the changes that others really made. */
  async #check(device) {
    const { chain } = this.server;
    const { value, error } = await outcomeOf(device.client.check(NAME, device.keys));
    const changes = value?.changes ?? [];
    this.steps.push(
      `  ${error?.message ?? JSON.stringify(changes.map(({ number, kind }) => `${number} ${kind}`))}`,
    );
    const isOwn = (record) =>
      record.isTrue && (record.author === device || device.known.has(record));
    const others = [...chain.slice(device.accepted), ...this.server.queue].filter(
      (record) => !isOwn(record),
    );
    if (this.isHonest) {
      const isAccusation = error
        ? !HONEST.includes(problemOf(error))
        : changes.some(({ kind }) => kind === "dropped" || others.length === 0);
      if (isAccusation) throw new Violation("a check accuses an honest server");
    }
    if (error) return false;
    device.earlier = value.earlierRecords;
    const erased = chain.findLastIndex(({ state }) => !state);
    const [from, upTo] = [Math.max(device.accepted, value.earlierRecords), value.records];
    if (changes.length === 0) {
      // A first check takes a provisioning with the owner's keys as hers, whoever made it.
      const missed = chain.findIndex(
        (record, index) =>
          index >= Math.max(from, erased + 1) &&
          index < upTo &&
          !isOwn(record) &&
          !this.#isHarmless(record, index, device),
      );
      if (missed >= 0) throw new Violation(`a check passes over record ${missed + 1}`);
    }
    if (erased > device.accepted && this.server.hasFalseChain) device.hasMetErased = true;
    device.accepted = upTo;
    if (changes.length === 0) return true;
    this.met.add("a listed change");
    // Whoever sees a change that nobody made, or a dropped one, has caught the server.
    if (this.server.hasFalseChain || changes.some(({ kind }) => kind === "dropped"))
      this.isOver = true;
    await device.client.acknowledge(NAME, changes.at(-1).number);
    return false;
  }

  /** A record that only says what the device itself has sent, or has as its first keys. */
  #isHarmless({ state }, index, device) {
    const isSame = (other) => JSON.stringify(valuesOf(other)) === JSON.stringify(valuesOf(state));
    const isOwnKey = (bytes) =>
      device.keys.some(({ keyFile }) => toHex(keyFile).includes(toHex(bytes)));
    const isStart =
      index - device.earlier < 2 &&
      [ownerOf(state), state.key.content.subarray(32)].every(isOwnKey);
    if (device.sent.some(isSame)) return true;
    device.hasTakenStart ||= isStart;
    return isStart;
  }

  async #conclude() {
    const { server, random } = this;
    const catchesUp = this.isHonest || random.below(2) === 0;
    server.isLagging = !catchesUp;
    server.choose({ isCalm: true });
    server.act();
    server.epoch({ isEmpty: !catchesUp });
    // The server covers its tracks as well as it can.
    const cover = this.isHonest
      ? []
      : random.pick([[], ["answer as the log"], ["answer as the log", "raise the revision"]]);
    const passes = [];
    for (const device of this.devices) {
      await this.#step(
        `${device.name} checks at the end`,
        async () => {
          server.now = new Set(cover);
          const hasPassed =
            (await this.#check(device)) || (this.isHonest && (await this.#check(device)));
          passes.push(hasPassed);
          if (hasPassed) this.#checkNoneDropped(device);
        },
        { isCalm: true },
      );
    }
    if (this.isHonest && server.chain.length > 0 && passes.includes(false))
      throw new Violation("a check fails although an honest log has caught up");
    if (this.isHonest ? random.below(8) > 0 : !this.#deception) return;
    if (this.#deception) this.met.add("a deceived reader");
    if (passes.includes(false) && !this.isHonest) return;
    const areSound = await this.#audits();
    if (this.isHonest && (!areSound || this.#deception))
      throw new Violation("an honest server fails an audit, or a reader took old keys from it");
    if (this.isHonest || !areSound) return;
    const some = (field) => this.devices.some((device) => device[field]);
    const applies = {
      late: this.#deception.isLate && server.queue.length === 0,
      erased: some("hasMetErased"),
      firstCheck: some("hasTakenStart"),
      twoLogs: server.hasTrueSecondLog,
      earlierHolder: some("earlier"),
    };
    const exception = Object.keys(EXCEPTIONS).find((one) => applies[one]);
    if (!exception)
      throw new Violation(
        `a reader took a false ${this.#deception.field}, and the checks and audits pass`,
      );
    this.met.add(EXCEPTIONS[exception]);
  }

  #checkNoneDropped(device) {
    const records = this.server.chain.flatMap((record) => record.imports ?? record);
    const isLogged = ({ before, after }) => {
      const [was, is] = [valuesOf(before), valuesOf(after)];
      const changed = FIELDS.filter((field) => is[field] !== undefined && is[field] !== was[field]);
      return records.some(({ state }) =>
        changed.every((field) => valuesOf(state)[field] === is[field]),
      );
    };
    // A first check cannot know that the log was there for a name that has been deleted since.
    const idOf = (state) => valuesOf(state).registrationId;
    const deleted = device.writes.filter(({ after }) => !after).map(({ before }) => idOf(before));
    const unknown = deleted.filter((id) => !records.some(({ state }) => idOf(state) === id));
    const owed = device.writes.filter(({ before }) => !unknown.includes(idOf(before)));
    if (!device.hasMetErased && !owed.every(isLogged) && this.server.chain.length > 0)
      throw new Violation("a check passes although the log lacks an acknowledged write");
  }

  /** Each reader audits the log that it has pinned. */
  async #audits() {
    world.serve((path) => this.server.file(path));
    for (const { client } of this.readers) {
      const { error } = await outcomeOf(
        audit({ ...(await client.pinnedLog()), server: SERVER, folder: world.folder() }),
      );
      this.steps.push(`audit: ${error?.message ?? "sound"}`);
      if (error) return false;
    }
    return true;
  }
}
