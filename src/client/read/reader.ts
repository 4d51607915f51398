// Reads. No answer reaches the caller until `judge.ts` has compared it with the owner's signatures,
// the log and the pin.

import type { Record as WireRecord } from "../../../gen/densys/v1/record_pb.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName, tryFoldName } from "../../protocol/names/name.js";
import type { FileName } from "../../protocol/records/files.js";
import { WIRE_FILES } from "../../protocol/records/wire.js";
import {
  type Claim,
  claimOfFile,
  claimOfRecord,
  type FetchedFile,
  fetchedFile,
  malformed,
  type Resolved,
  resolvedOf,
} from "../claims/claim.js";
import type { ClaimOrAbsence } from "../log/compare.js";
import { type Connection, errorOf } from "../net/connection.js";
import type { Confirmed } from "../pins/choice.js";
import { knowsKeys, type Pin } from "../state/pin.js";
import { asResult, type Reading, type Trust } from "./trust.js";

export interface Lookup {
  name: string;
  file: FileName;
}

export interface WholeAnswer {
  claim: Claim;
  record: WireRecord;
}

type Check = (answer: ClaimOrAbsence, reading: Reading) => Promise<Claim>;

/** Asks the server, and has each answer checked. */
export class Reader {
  readonly #connection: Connection;
  readonly #trust: Trust;

  constructor(connection: Connection, trust: Trust) {
    this.#connection = connection;
    this.#trust = trust;
  }

  /** The server's answer, checked only for its shape. */
  async unchecked(name: FoldedName): Promise<WholeAnswer> {
    const { record } = await this.#connection.call((rpc, options) =>
      rpc.getRecord({ name }, options),
    );
    if (!record) throw malformed(name, "is empty");
    return { claim: claimOfRecord(name, record), record };
  }

  /** `unchecked`, with "no such name" as a value, since the log can confirm that too. */
  ask(name: FoldedName): Promise<ClaimOrAbsence> {
    return this.unchecked(name).then(({ claim }) => claim, asAbsence);
  }

  /**
   * For an owner, who does not wait for the log. `prepare` sees the claim before it is checked,
   * with the pin as it was when we asked. With no pin and no `prepare`, the answer must be in the log.
   */
  async checked(
    name: FoldedName,
    prepare?: (claim: Claim, pin: Pin | undefined) => Promise<void>,
    reading?: "once",
  ): Promise<WholeAnswer> {
    const pin = await this.#trust.pinOf(name);
    if (!pin && !prepare) return this.#read(name, this.#checker(name, pin));
    const { claim, record } = await this.unchecked(name);
    await prepare?.(claim, pin);
    return { claim: await this.#trust.check(name, claim, pin, reading), record };
  }

  async resolve(name: FoldedName): Promise<Resolved> {
    return resolved(await this.#read(name, this.#checker(name, await this.#trust.pinOf(name))));
  }

  /** `Densys.trust`: pins the answer if it is as the user confirmed. */
  async choose(name: FoldedName, confirmed: Confirmed): Promise<Resolved> {
    const check: Check = (answer, reading) =>
      this.#trust.check(name, answer, undefined, reading, confirmed);
    return resolved(await this.#read(name, check));
  }

  /** The same for an owner who has just made the change, and does not wait for the log. */
  async accept(name: FoldedName, confirmed: Confirmed): Promise<Resolved> {
    const { claim, record } = await this.unchecked(name);
    return resolvedOf(
      await this.#trust.check(name, claim, undefined, undefined, confirmed),
      record,
    );
  }

  /** Checks what a watch delivered: a record, or that the name has gone. */
  async streamed(name: FoldedName, record: WireRecord | "gone" | undefined): Promise<Resolved> {
    const pin = await this.#trust.pinOf(name);
    const check = this.#checker(name, pin);
    if (record === "gone") {
      const absence = new DensysError("name_not_found", `there is no name ${quote(name)}`);
      return resolved(await this.#read(name, check, absence));
    }
    // A read or write of ours may have moved the pin on while this event was under way.
    if (!record || record.revision < (pin?.revision ?? 0)) return this.resolve(name);
    return resolved(await this.#read(name, check, { claim: claimOfRecord(name, record), record }));
  }

  async get(name: FoldedName, file: FileName): Promise<FetchedFile> {
    const pin = await this.#trust.pinOf(name);
    const answer = await this.#askFile(name, file);
    if (needsKeyFile(answer, pin)) await this.get(name, "key");
    return this.#checkFile(name, file, answer, pin);
  }

  async batchGet(lookups: Lookup[]): Promise<(FetchedFile | DensysError)[]> {
    const pins = await Promise.all(
      lookups.map(({ name }) => this.#trust.pinOf(tryFoldName(name) ?? "")),
    );
    const request = {
      lookups: lookups.map(({ name, file }) => ({ name, file: WIRE_FILES[file] })),
    };
    const { results } = await this.#connection.call((rpc, options) =>
      rpc.batchGet(request, options),
    );
    const answerOf = async ({ name, file }: Lookup, index: number): Promise<ClaimOrAbsence> => {
      const folded = foldName(name);
      const outcome = results[index]?.outcome;
      if (outcome?.case === "found") return claimOfFile(folded, file, outcome.value);
      throw outcome?.case ? errorOf(outcome.value) : malformed(name, "is missing");
    };
    const answers = await Promise.all(
      lookups.map((lookup, index) => answerOf(lookup, index).catch(asResult)),
    );
    const unpinned = answers.flatMap((answer, index) =>
      needsKeyFile(answer, pins[index]) ? [(answer as Claim).name] : [],
    );
    const keyFiles = await this.#keyFilesOf([...new Set(unpinned)]);
    return Promise.all(
      answers.map((answer, index) => {
        const { name, file } = lookups[index] as Lookup;
        if (answer instanceof DensysError && !isProvable(answer, file)) return answer;
        const keyFile = keyFiles.get(tryFoldName(name) ?? "");
        if (keyFile instanceof DensysError) return keyFile;
        return this.#checkFile(foldName(name), file, answer, pins[index]).catch(asResult);
      }),
    );
  }

  async #keyFilesOf(names: string[]): Promise<Map<string, FetchedFile | DensysError | undefined>> {
    if (names.length === 0) return new Map();
    const results = await this.batchGet(names.map((name) => ({ name, file: "key" })));
    return new Map(names.map((name, index) => [name, results[index]]));
  }

  #askFile(name: FoldedName, file: FileName): Promise<ClaimOrAbsence> {
    const request = { name, file: WIRE_FILES[file] };
    return this.#connection
      .call((rpc, options) => rpc.get(request, options))
      .then(
        (response) => claimOfFile(name, file, response),
        (error) => asAbsence(error, file),
      );
  }

  async #checkFile(
    name: FoldedName,
    file: FileName,
    answer: ClaimOrAbsence,
    pin: Pin | undefined,
  ): Promise<FetchedFile> {
    const again = (): Promise<ClaimOrAbsence> => this.#askFile(name, file);
    return fetchedFile(await this.#trust.check(name, answer, pin, { again }), file);
  }

  #checker(name: FoldedName, pin: Pin | undefined): Check {
    return (answer, reading) => this.#trust.check(name, answer, pin, reading);
  }

  /** Checks a whole record. The check may ask again, and the last answer is the one returned. */
  async #read(
    name: FoldedName,
    check: Check,
    first?: WholeAnswer | DensysError,
  ): Promise<WholeAnswer> {
    let record!: WireRecord;
    const take = (answer: WholeAnswer | DensysError): ClaimOrAbsence => {
      if (answer instanceof DensysError) return answer;
      record = answer.record;
      return answer.claim;
    };
    const again = (): Promise<ClaimOrAbsence> => this.unchecked(name).then(take, asAbsence);
    const claim = await check(first ? take(first) : await again(), { again });
    return { claim, record };
  }
}

export function resolved({ claim, record }: WholeAnswer): Resolved {
  return resolvedOf(claim, record);
}

/** A name is never pinned without its `key` file, or the server could choose an encryption key. */
function needsKeyFile(answer: ClaimOrAbsence, pin: Pin | undefined): boolean {
  return !(answer instanceof DensysError) && !answer.files.key && !knowsKeys(pin, answer);
}

/** The log knows whether there is a name, and whether it has `pki`. It knows nothing of `gua`. */
function isProvable(error: unknown, file: FileName): error is DensysError<"name_not_found"> {
  return (
    hasReason(error, "name_not_found") || (file === "pki" && hasReason(error, "file_not_found"))
  );
}

function asAbsence(error: unknown, file: FileName = "key"): DensysError {
  if (isProvable(error, file)) return error;
  throw error;
}
