import type { Record as WireRecord } from "../../gen/densys/v1/record_pb.js";
import { DensysError } from "../protocol/errors.js";
import type { FileName } from "../protocol/files.js";
import { type FoldedName, foldName, tryFoldName } from "../protocol/name.js";
import { WIRE_FILES } from "../protocol/wire.js";
import { type Connection, errorOf } from "./connection.js";
import {
  type Claim,
  type ClaimedFile,
  claimOfFile,
  claimOfRecord,
  malformed,
  type Resolved,
  type ResolvedFile,
  resolvedFile,
  resolvedOf,
} from "./record.js";
import type { Confirmed } from "./trust/choice.js";
import { knowsKeys, type Pin } from "./trust/pins.js";
import type { Trust } from "./trust/trust.js";

export interface Lookup {
  name: string;
  file: FileName;
}

export interface Answer {
  claim: Claim;
  record: WireRecord;
}

/** Asks the server, and has each answer checked. */
export class Reader {
  readonly #connection: Connection;
  readonly #trust: Trust;

  constructor(connection: Connection, trust: Trust) {
    this.#connection = connection;
    this.#trust = trust;
  }

  /** The server's word alone. */
  async unchecked(name: FoldedName): Promise<Answer> {
    const { record } = await this.#connection.call((rpc, options) =>
      rpc.getRecord({ name }, options),
    );
    if (!record) throw malformed(name, "is empty");
    return { claim: claimOfRecord(name, record), record };
  }

  /** `prepare` sees the claim before it is checked, with the pin as it was when we asked. */
  async checked(
    name: FoldedName,
    prepare?: (claim: Claim, pin: Pin | undefined) => Promise<void>,
  ): Promise<Answer> {
    const pin = await this.#trust.pinOf(name);
    const { claim, record } = await this.unchecked(name);
    await prepare?.(claim, pin);
    return { claim: await this.#trust.check(claim, pin), record };
  }

  async resolve(name: FoldedName): Promise<Resolved> {
    const { claim, record } = await this.checked(name);
    return resolvedOf(claim, record);
  }

  async accept(name: FoldedName, confirmed: Confirmed): Promise<Resolved> {
    const { claim, record } = await this.unchecked(name);
    return resolvedOf(await this.#trust.accept(claim, confirmed), record);
  }

  /** Checks a record that a watch delivered. */
  async streamed(name: FoldedName, record: WireRecord | undefined): Promise<Resolved> {
    const pin = await this.#trust.pinOf(name);
    // A read or write of ours may have moved the pin on while this event was under way.
    if (!record || record.revision < (pin?.revision ?? 0)) return this.resolve(name);
    return resolvedOf(await this.#trust.check(claimOfRecord(name, record), pin), record);
  }

  async get(name: FoldedName, file: FileName): Promise<ResolvedFile> {
    const pin = await this.#trust.pinOf(name);
    const request = { name, file: WIRE_FILES[file] };
    const response = await this.#connection.call((rpc, options) => rpc.get(request, options));
    const claim = claimOfFile(name, file, response);
    if (needsKeyFile(claim, pin)) await this.get(name, "key");
    return this.#checkFile(claim, file, pin);
  }

  async batchGet(lookups: Lookup[]): Promise<(ResolvedFile | DensysError)[]> {
    const pins = await Promise.all(
      lookups.map(({ name }) => this.#trust.pinOf(tryFoldName(name) ?? "")),
    );
    const request = {
      lookups: lookups.map(({ name, file }) => ({ name, file: WIRE_FILES[file] })),
    };
    const { results } = await this.#connection.call((rpc, options) =>
      rpc.batchGet(request, options),
    );
    const claimOf = async ({ name, file }: Lookup, index: number): Promise<Claim> => {
      const folded = foldName(name);
      const outcome = results[index]?.outcome;
      if (outcome?.case === "found") return claimOfFile(folded, file, outcome.value);
      throw outcome?.case ? errorOf(outcome.value) : malformed(name, "is missing");
    };
    const claims = await Promise.all(
      lookups.map((lookup, index) => claimOf(lookup, index).catch(asResult)),
    );
    const strangers = claims.flatMap((claim, index) =>
      claim instanceof DensysError || !needsKeyFile(claim, pins[index]) ? [] : [claim.name],
    );
    const keyFiles = await this.#keyFilesOf([...new Set(strangers)]);
    return Promise.all(
      claims.map((claim, index) => {
        if (claim instanceof DensysError) return claim;
        const keyFile = keyFiles.get(claim.name);
        if (keyFile instanceof DensysError) return keyFile;
        return this.#checkFile(claim, (lookups[index] as Lookup).file, pins[index]).catch(asResult);
      }),
    );
  }

  async #keyFilesOf(names: string[]): Promise<Map<string, ResolvedFile | DensysError | undefined>> {
    if (names.length === 0) return new Map();
    const results = await this.batchGet(names.map((name) => ({ name, file: "key" })));
    return new Map(names.map((name, index) => [name, results[index]]));
  }

  async #checkFile(claim: Claim, file: FileName, pin: Pin | undefined): Promise<ResolvedFile> {
    const { files } = await this.#trust.check(claim, pin);
    return resolvedFile(files[file] as ClaimedFile);
  }
}

/** An owner is never pinned without the key file, or the server could choose that one later. */
function needsKeyFile(claim: Claim, pin: Pin | undefined): boolean {
  return !claim.files.key && !knowsKeys(pin, claim);
}

function asResult(error: unknown): DensysError {
  if (error instanceof DensysError) return error;
  throw error;
}
