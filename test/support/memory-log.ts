import { hash } from "node:crypto";
import { toBytes } from "../../src/protocol/base/bytes.js";
import { signCheckpoint } from "../../src/protocol/log/checkpoint.js";
import { encodeEntry } from "../../src/protocol/log/entry.js";
import { EMPTY_CHAIN, extendChain, labelOf, mapHash, mapPath } from "../../src/protocol/log/map.js";
import { formatSignatures, keyIdOf, noteSigner, signNote } from "../../src/protocol/log/note.js";
import { formatPolicy, NO_WITNESSES } from "../../src/protocol/log/policy.js";
import { encodeRecord, recordHash } from "../../src/protocol/log/record.js";
import { encodeBundle, tileAt, tileHashReader } from "../../src/protocol/log/tiles.js";
import { proveConsistency, proveInclusion, TreeEdge } from "../../src/protocol/log/tree.js";
import { VrfProver } from "../../src/protocol/log/vrf.js";
import { foldName } from "../../src/protocol/names/name.js";

const NONE = new Uint8Array();
export const seedOf = (text) => new Uint8Array(hash("sha256", `${text}`, "buffer"));
export const witnessKey = (name) => noteSigner("witness", name, seedOf(name));

/** A name's state for `MemoryLog.record`, from its Ed25519 owner key. */
export const stateOf = (key, more = {}) => ({
  registrationId: key.slice(0, 16),
  owner: { scheme: "ed25519", key },
  encryptionKey: NONE,
  recoveryKey: NONE,
  recoveryCounter: 0,
  pkiDigest: NONE,
  ...more,
});

/** By seed. A VRF proof takes milliseconds, and most logs share their key. */
const VRFS = new Map();

function vrfOf(seed) {
  const [prover, proofs] = [new VrfProver(seed), new Map()];
  const of = (name) => proofs.get(name) ?? proofs.set(name, prover.prove(toBytes(name))).get(name);
  return { key: prover.publicKey, of };
}

/**
 * A whole log in memory, made of the pure rules, whose keys sign whatever a test wants:
 *
 *     two logs            other = log.fork()
 *     a false map         log.epoch({ shown: fork }) shows a fork's names without their entries
 *     a second VRF key    log.useVrf(seedOf("second")), then log.epoch()
 *     an old epoch        log.epoch({ time }), or log.published = an earlier result of epoch()
 *     a withheld record   do not record it, or publish no epoch after it
 */
export class MemoryLog {
  entries = [];
  /** Each folded name's encoded records. */
  records = new Map();
  /** The epoch that is served. */
  published;
  #edge = new TreeEdge();
  #tileLevels = [[], [], [], []];

  constructor({
    origin = "log.test",
    seed = seedOf("log"),
    vrfSeed = seedOf("vrf"),
    witnesses = [],
  } = {}) {
    this.signer = noteSigner("log", origin, seed);
    this.id = keyIdOf(this.signer);
    this.witnesses = witnesses;
    this.useVrf(vrfSeed);
  }

  /** It asks for all of the witnesses. */
  get policy() {
    const witnesses = this.witnesses.map((key) => ({ name: key.name, key }));
    const members = witnesses.map(({ name }) => name);
    const groups = [{ name: "everyone", threshold: members.length, members }];
    return formatPolicy({
      ...(members.length > 0 ? { witnesses, groups, quorum: "everyone" } : NO_WITNESSES),
      logs: [{ key: this.signer }],
    });
  }

  useVrf(seed) {
    if (!VRFS.has(`${seed}`)) VRFS.set(`${seed}`, vrfOf(seed));
    this.vrf = VRFS.get(`${seed}`);
  }

  /** Logs a change, which the next epoch shows. Without a state it is a tombstone. */
  record(name, state, fields = {}) {
    const earlier = this.records.get(foldName(name)) ?? [];
    const record = encodeRecord({
      salt: seedOf(this.entries.length).slice(0, 16),
      kind: state ? (earlier.length > 0 ? "changed" : "provisioned") : "deleted",
      time: new Date(),
      revision: earlier.length + 1,
      state,
      ...fields,
    });
    this.records.set(foldName(name), [...earlier, record]);
    const label = labelOf(this.vrf.of(foldName(name)).output);
    this.append(encodeEntry({ kind: "change", label, recordHash: recordHash(record) }));
    return this;
  }

  /** Appends an epoch and publishes it. */
  epoch({ time = new Date(), shown = this, cosigners = this.witnesses, ...fields } = {}) {
    const [{ vrf }, records] = [this, new Map(shown.records)];
    const leaves = [...records].map(([name, chain]) => ({
      label: labelOf(vrf.of(name).output),
      ...chainOf(chain),
    }));
    const mapRoot = mapHash(leaves);
    const entry = encodeEntry({ kind: "epoch", time, vrfKey: vrf.key, mapRoot, ...fields });
    this.append(entry);
    this.published = { ...this.sign(cosigners, time), entry, vrf, records, leaves };
    return this.published;
  }

  append(entry) {
    this.entries.push(entry);
    const completed = this.#edge.append(entry);
    for (let level = 0; 8 * level < completed.length; level++)
      this.#tileLevels[level].push(completed[8 * level]);
  }

  /** A checkpoint of the entries so far, whatever they are. */
  sign(cosigners = [], time = new Date()) {
    const head = this.#edge.head();
    const signed = signCheckpoint(this.signer, head);
    const text = signed.slice(0, signed.indexOf("\n\n") + 1);
    const cosignatures = formatSignatures(cosigners.map((key) => signNote(key, text, time)));
    return { ...head, checkpoint: signed + cosignatures };
  }

  /** A copy with the same keys, which goes its own way. */
  fork() {
    const { signer, witnesses, vrf, published } = this;
    const copy = new MemoryLog({ origin: signer.name, seed: signer.seed, witnesses });
    for (const entry of this.entries) copy.append(entry);
    return Object.assign(copy, { vrf, published, records: new Map(this.records) });
  }

  /** Undefined if the log has no such tile. */
  tile({ level, index, width }) {
    if (width > tileAt(level, index, this.entries.length).width) return undefined;
    const part = (list) => list.slice(256 * index, 256 * index + width);
    return level === "entries"
      ? encodeBundle(part(this.entries))
      : Buffer.concat(part(this.#tileLevels[level]));
  }

  consistency(oldSize, size = this.published.size) {
    return proveConsistency(oldSize, size, this.#hashes(size));
  }

  async proveEpoch(knownSize = 0) {
    const { checkpoint, entry, size } = this.published;
    const inclusion = await proveInclusion(size - 1, size, this.#hashes(size));
    return { checkpoint, entry, inclusion, consistency: await this.consistency(knownSize, size) };
  }

  proveName(name) {
    const { vrf, records, leaves } = this.published;
    const { proof, output } = vrf.of(foldName(name));
    const chain = records.get(foldName(name));
    return {
      vrfProof: proof,
      ...mapPath(leaves, labelOf(output)),
      record: chain?.at(-1) ?? NONE,
      previousHead: chain ? chainOf(chain.slice(0, -1)).head : NONE,
    };
  }

  #hashes(size) {
    return tileHashReader(size, async (tiles) => tiles.map((tile) => this.tile(tile)));
  }
}

const chainOf = (records) =>
  records.reduce((chain, record) => extendChain(chain, recordHash(record)), EMPTY_CHAIN);
