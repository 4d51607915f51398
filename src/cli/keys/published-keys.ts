// Compares the keys on this device with those that the server publishes for a name.

import {
  Densys,
  type DensysOptions,
  type Identity,
  type PinStore,
  type PublicKey,
  type Resolved,
  TrustError,
} from "../../client/index.js";
import { publicKeyGiven } from "../../client/keys/secret-file.js";
import type { KeyStatus } from "../../client/owner/rotation.js";
import { toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { decodeBinaryText, quote } from "../../protocol/base/text.js";
import { UsageError } from "../io/failure.js";
import { localPublicKeys } from "./inventory.js";
import type { PublicHalf } from "./key-file.js";

/** Client options for a command that also works offline, and so should not wait long. */
export const QUICK_LOOKUP = { retries: 0, timeoutMs: 5000, logWaitMs: 2000 };

/** What the server says of a name's keys. It need not follow from the pin, and is never put into a write. */
export interface PublishedKeys {
  /** Absent if the name is free. */
  record?: Resolved;
  /** In hex. */
  formerKeys: string[];
}

/** Undefined if there is no answer, or its log does not confirm it: a lie could cost a needed key. */
export async function fetchPublishedKeys(
  { pins, ...options }: DensysOptions,
  name: string,
): Promise<PublishedKeys | undefined> {
  let isLogged = true;
  const onUnlogged = (): void => {
    isLogged = false;
  };
  const lookUp = async (get: PinStore["get"]): Promise<PublishedKeys> => {
    const readOnly = { get, set() {}, logStore: pins?.logStore };
    const client = new Densys({
      ...options,
      ...QUICK_LOOKUP,
      allowUnlogged: false,
      onUnlogged,
      pins: readOnly,
    });
    const record = await client.resolve(name);
    const former = await client.formerKeys(name).catch(() => []);
    return { record, formerKeys: former.map(({ key }) => toHex(key)) };
  };
  // The pin holds the log to the name's past. Keys that do not follow from it are still of interest.
  const published = await lookUp((folded) => pins?.get(folded))
    .catch((error) => {
      const isPinsFault =
        error instanceof TrustError ? error.offeredKey : !(error instanceof DensysError);
      if (isPinsFault) return lookUp(() => undefined);
      throw error;
    })
    .catch((error) => (hasReason(error, "name_not_found") ? { formerKeys: [] } : undefined));
  return isLogged ? published : undefined;
}

export function statusOf({ key }: PublicKey, published: PublishedKeys | undefined): KeyStatus {
  if (!published) return "unknown";
  if (published.record && toHex(published.record.owner.key) === toHex(key)) return "current";
  return published.formerKeys.includes(toHex(key)) ? "former" : "unused";
}

/** In hex: every public key that is kept here, pinned, or published for the name. */
export async function knownPublicKeys(published?: PublishedKeys): Promise<Set<string>> {
  const { record, formerKeys = [] } = published ?? {};
  const inKeyFile = record && toHex(record.files.key.content).match(/.{64}/g);
  return new Set([...(await localPublicKeys()), ...formerKeys, ...(inKeyFile ?? [])]);
}

/**
 * Throws if the key's seed is a known public key, which anyone could sign with. That happens when a
 * user imports a public key by mistake.
 */
export async function refuseExposedKey(
  { seed, publicKey }: Identity,
  published?: PublishedKeys,
): Promise<void> {
  if (!(await knownPublicKeys(published)).has(toHex(seed))) return;
  throw new DensysError(
    "invalid_key",
    `the key ${toHex(publicKey.key)} was imported from a public key, so anyone can sign with it; remove it with densys forget`,
  );
}

/**
 * Throws if `bytes`, given as a secret, start with a known public key. Any 32 bytes are a valid
 * seed, so comparing is the only sure way to catch this mistake.
 */
export function refusePublic(bytes: Uint8Array | undefined, known: Set<string>): void {
  if (bytes && known.has(toHex(bytes.subarray(0, KEY_BYTES)))) throw publicKeyGiven();
}

/** The newest of `keys` with this public key, given whole or by its first 8 or more hex digits. */
export function findKey<Key extends PublicHalf>(keys: Key[], text: string): Key | undefined {
  const whole = decodeBinaryText(text);
  const start = whole?.length === KEY_BYTES ? toHex(whole) : text.toLowerCase();
  if (!/^[0-9a-f]{8,}$/.test(start)) return undefined;
  const matches = keys.filter(({ publicKey }) => toHex(publicKey.key).startsWith(start));
  if (distinctKeys(matches).length <= 1) return matches[0];
  throw new UsageError(`several keys start with ${quote(text)}; give more of it`);
}

/** The newest entry for each signing key. */
export function distinctKeys<Key extends PublicHalf>(keys: Key[]): Key[] {
  const digits = keys.map(({ publicKey }) => toHex(publicKey.key));
  return keys.filter(({ publicKey }, index) => digits.indexOf(toHex(publicKey.key)) === index);
}
