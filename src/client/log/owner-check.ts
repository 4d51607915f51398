import { fromHex } from "../../protocol/bytes.js";
import type { PublicKey } from "../../protocol/eddsa.js";
import { DensysError } from "../../protocol/errors.js";
import { encryptionKeyOf } from "../../protocol/files.js";
import { EMPTY_CHAIN } from "../../protocol/log/map.js";
import type { FoldedName } from "../../protocol/name.js";
import type { Pin } from "../trust/pins.js";
import { checkNotBehind, type Said, stateOf } from "./compare.js";
import { noLog } from "./errors.js";
import type { Log } from "./log.js";
import { chainOf, markOf } from "./mark.js";
import {
  changedFields,
  EMPTY_JOURNAL,
  type Expected,
  type Fields,
  type ForeignChange,
  fieldsOf,
  type OwnChanges,
} from "./own-changes.js";
import { earlierHolders, isPending, type Tally, tickOff } from "./tick-off.js";

/** An `Identity` is one. A check needs no secret. */
export interface OwnKeys {
  publicKey: PublicKey;
  keyFile: Uint8Array;
}

export interface CheckResult {
  name: string;
  /** Oldest first. They are listed until they are acknowledged. */
  changes: ForeignChange[];
  /** How many records the log has for the name. */
  records: number;
  /** How many of them it gives to earlier holders of the name. Nothing can be checked of those. */
  earlierRecords: number;
  witnesses: number;
}

/** Reads a name's records in the log, and finds those that were not made from here. */
export class OwnerCheck {
  readonly #log: Log;
  readonly #own: OwnChanges;

  constructor(log: Log, own: OwnChanges) {
    this.#log = log;
    this.#own = own;
  }

  async check(
    name: FoldedName,
    ask: () => Promise<Said>,
    pin: Pin | undefined,
    keys: OwnKeys[],
  ): Promise<CheckResult> {
    const slot = this.#own.journalOf(name);
    const before = (await slot.get())?.checked;
    // The present answer is waited for, so that a change of a moment ago is not missed.
    const verdict = await this.#log.settle(name, await ask(), ask, pin);
    const { said, sighting, obstacle, logged } = verdict;
    if (!sighting) throw obstacle ?? noLog(name);
    let tally!: Tally;
    let earlier = 0;
    await slot.update(async (journal = EMPTY_JOURNAL) => {
      const checked = journal.checked?.log === sighting.log ? journal.checked : undefined;
      tally = { ...journal, state: checked?.state ?? {} };
      earlier = checked?.earlier ?? 0;
      const isOvertaken = checked && checked.head !== before?.head;
      if (isOvertaken && checked.version > sighting.chain.version) return journal;
      const start = checked ? chainOf(checked) : EMPTY_CHAIN;
      const records = await this.#log.since(name, start, sighting);
      if (sighting.chain.version === 0) return undefined;
      const markedPin = pin?.log?.log === sighting.log ? pin : undefined;
      if (!checked) earlier = earlierHolders(records, journal.expected, markedPin);
      tally = tickOff(tally, start.version, records, checked ? 0 : earlier, (state) =>
        isOwnStart(state, keys, pin, journal.expected),
      );
      const { state, expected, foreign } = tally;
      return { expected, foreign, checked: { ...markOf(sighting), state, earlier } };
    });
    const isGone = said instanceof DensysError;
    const unlogged = isGone ? null : changedFields(tally.state, fieldsOf(stateOf(said)));
    const isInDoubt = sighting.flaw || !isPending(unlogged, tally.expected);
    if (obstacle && isInDoubt && tally.foreign.length === 0) throw obstacle;
    if (isGone && sighting.chain.version === 0) throw said;
    if (!isGone && pin && tally.foreign.length === 0)
      checkNotBehind(said, logged?.record, markOf(sighting), pin);
    const { witnesses, chain } = sighting;
    const changes = tally.foreign;
    return { name, changes, records: chain.version, earlierRecords: earlier, witnesses };
  }

  acknowledge(name: FoldedName, upTo: number): Promise<void> {
    return this.#own
      .journalOf(name)
      .update(
        (journal) =>
          journal && { ...journal, foreign: journal.foreign.filter(({ number }) => number > upTo) },
      );
  }
}

/** Whether a name's first record holds no key but the owner's. Without `keys`, the pin says. */
function isOwnStart(
  { owner, encryptionKey, recoveryKey }: Fields,
  keys: OwnKeys[],
  pin: Pin | undefined,
  expected: Expected[],
): boolean {
  const own = keys.map(({ publicKey, keyFile }) =>
    fieldsOf({ owner: publicKey, encryptionKey: encryptionKeyOf(keyFile) }),
  );
  if (pin && keys.length === 0) {
    const pinned = fieldsOf({ owner: { scheme: pin.scheme, key: fromHex(pin.key) } });
    own.push({ ...pinned, encryptionKey: pin.files.key?.encryptionKey });
  }
  const isOwnRecovery =
    (recoveryKey === pin?.recovery?.key && !pin?.recovery?.firstLook) ||
    isPending({ recoveryKey }, expected);
  return (
    own.some((fields) => fields.owner === owner) &&
    (!encryptionKey || own.some((fields) => fields.encryptionKey === encryptionKey)) &&
    (!recoveryKey || isOwnRecovery)
  );
}
