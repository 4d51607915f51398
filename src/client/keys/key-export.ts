// The backup format: all of a name's secret keys in one file, with or without a passphrase.

import { decodeText } from "../../protocol/base/text.js";
import { Identity } from "./identity.js";
import { encryptWithPassphrase, isAgeFile } from "./passphrase.js";
import { decryptSecretFile, onePassphrase, refuseAgeIdentity, unreadable } from "./secret-file.js";

const FORMAT = "densys-keys-1";

/** All the secrets of one name. */
export interface KeyExport {
  name?: string;
  server?: string;
  /**
   * Newest first. The earlier ones are kept to open messages that were sealed before a rotation.
   */
  identities: [Identity, ...Identity[]];
  /** From `Densys.exportJournal`, so that a check on the next device starts where this one's ended. */
  journal?: object;
}

/** The text that `densys export` writes: JSON, inside an age file if there is a passphrase. */
export async function writeKeyExport(
  { name, server, identities, journal }: KeyExport,
  passphrase?: string,
): Promise<string> {
  const keys = identities.map((identity) => JSON.parse(identity.export()));
  const text = `${JSON.stringify({ format: FORMAT, name, server, keys, journal }, null, 2)}\n`;
  return passphrase === undefined ? text : encryptWithPassphrase(text, passphrase);
}

/** One key with its name and server, in the format that `Identity.parse` and 0.1 read. */
export function writeLabelledKey(identity: Identity, name: string, server: string): string {
  const { format, ...key } = JSON.parse(identity.export());
  return `${JSON.stringify({ format, name, server, ...key }, null, 2)}\n`;
}

/** Whether `readKeyExport` needs a passphrase for this file. */
export const needsPassphrase = isAgeFile;

/** Reads what `writeKeyExport`, `writeLabelledKey` or `Identity.export` wrote. */
export async function readKeyExport(
  file: string | Uint8Array,
  passphrase?: string,
): Promise<KeyExport> {
  if (!isAgeFile(file)) return parse(typeof file === "string" ? file : decodeText(file));
  if (passphrase === undefined) throw unreadable("has a passphrase; give it");
  return parse(
    decodeText(await onePassphrase(() => passphrase).use((one) => decryptSecretFile(file, one))),
  );
}

function parse(text: string): KeyExport {
  refuseAgeIdentity(text);
  const { format, name, server, keys, journal } = fieldsOf(text);
  const listed = Array.isArray(keys) ? keys : [];
  const saved = format === FORMAT ? listed.map((key) => JSON.stringify(key)) : [text];
  const [newest, ...older] = saved.map((key) => Identity.parse(key));
  if (!newest) throw unreadable("holds no keys; export it again");
  return {
    name: typeof name === "string" ? name : undefined,
    server: typeof server === "string" ? server : undefined,
    identities: [newest, ...older],
    ...(journal instanceof Object && { journal }),
  };
}

/**
 * The fields of a JSON object, or {} if it does not parse: the parser's error could quote a secret.
 */
export function fieldsOf(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return {};
  }
}
