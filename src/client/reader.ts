import type { GetResponse } from "../../gen/densys/v1/phonebook_pb.js";
import type { Record as WireRecord } from "../../gen/densys/v1/record_pb.js";
import { equalBytes, toHex } from "../protocol/bytes.js";
import { DensysError } from "../protocol/errors.js";
import type { FileName } from "../protocol/files.js";
import { type FoldedName, foldName, tryFoldName } from "../protocol/name.js";
import { quote } from "../protocol/text.js";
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
import type { Pin } from "./trust/pins.js";
import type { Trust } from "./trust/trust.js";
import { TrustError } from "./trust/trust-error.js";

export interface Lookup {
  name: string;
  file: FileName;
}

interface Answer {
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

  async checked(name: FoldedName): Promise<Answer> {
    const pin = await this.#trust.pinOf(name);
    const answer = await this.unchecked(name);
    await this.#trust.check(answer.claim, pin);
    return answer;
  }

  async resolve(name: FoldedName): Promise<Resolved> {
    const { claim, record } = await this.checked(name);
    return resolvedOf(claim, record);
  }

  async accept(name: FoldedName, expectedKey: Uint8Array | undefined): Promise<Resolved> {
    const { claim, record } = await this.unchecked(name);
    const { key } = claim.owner;
    if (expectedKey && !equalBytes(key, expectedKey)) {
      const message = `${quote(name)} has the key ${toHex(key)}, not the expected ${toHex(expectedKey)}`;
      throw new TrustError(name, "key_swapped", message);
    }
    await this.#trust.accept(claim);
    return resolvedOf(claim, record);
  }

  /** Checks a record that a watch delivered. */
  async streamed(name: FoldedName, record: WireRecord | undefined): Promise<Resolved> {
    const pin = await this.#trust.pinOf(name);
    // A read or write of ours may have moved the pin on while this event was under way.
    if (!record || record.revision < (pin?.revision ?? 0)) return this.resolve(name);
    const claim = claimOfRecord(name, record);
    await this.#trust.check(claim, pin);
    return resolvedOf(claim, record);
  }

  async get(name: FoldedName, file: FileName): Promise<ResolvedFile> {
    const pin = await this.#trust.pinOf(name);
    const request = { name, file: WIRE_FILES[file] };
    const response = await this.#connection.call((rpc, options) => rpc.get(request, options));
    return this.#checkFile(name, file, response, pin);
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
    const check = async ({ name, file }: Lookup, index: number): Promise<ResolvedFile> => {
      const folded = foldName(name);
      const outcome = results[index]?.outcome;
      if (outcome?.case === "found")
        return this.#checkFile(folded, file, outcome.value, pins[index]);
      throw outcome?.case ? errorOf(outcome.value) : malformed(name, "is missing");
    };
    return Promise.all(lookups.map((lookup, index) => check(lookup, index).catch(asResult)));
  }

  async #checkFile(
    name: FoldedName,
    file: FileName,
    response: GetResponse,
    pin: Pin | undefined,
  ): Promise<ResolvedFile> {
    const claim = claimOfFile(name, file, response);
    await this.#trust.check(claim, pin);
    return resolvedFile(claim.files[file] as ClaimedFile);
  }
}

function asResult(error: unknown): DensysError {
  if (error instanceof DensysError) return error;
  throw error;
}
