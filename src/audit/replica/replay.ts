import { equalBytes } from "../../protocol/base/bytes.js";
import { decodeEntry, type EpochEntry } from "../../protocol/log/entry.js";
import { LogFault } from "../../protocol/log/fields.js";
import { GrowingMap } from "./growing-map.js";
import type { EpochDates } from "./misdated.js";

/** What a log's entries add up to, and the rules that each has to keep. */
export class Replay {
  /** The number of entries taken in. */
  size = 0;
  epochs = 0;
  latest: EpochEntry | undefined;
  readonly dates: EpochDates = { entries: [], times: [] };
  readonly #map = new GrowingMap();

  /** Every name that the log has ever had. */
  get names(): number {
    return this.#map.size;
  }

  /** An entry that breaks a rule changes nothing. One that has passed before needs no check. */
  add(bytes: Uint8Array, hasPassed = false): void {
    const entry = decodeEntry(bytes);
    if (entry.kind === "change") {
      this.#map.extend(entry.label, entry.recordHash);
    } else {
      if (!hasPassed) this.#check(entry);
      this.latest = entry;
      this.epochs++;
      this.dates.entries.push(this.size);
      this.dates.times.push(entry.time.getTime());
    }
    this.size++;
  }

  #check({ vrfKey, mapRoot }: EpochEntry): void {
    if (this.latest && !equalBytes(vrfKey, this.latest.vrfKey))
      throw new LogFault("an epoch has a second VRF key");
    if (!equalBytes(mapRoot, this.#map.root()))
      throw new LogFault("an epoch has a false map, which the changes before it do not add up to");
  }
}
