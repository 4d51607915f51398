import type { Phonebook } from "../phonebook/phonebook.js";
import { DensysError } from "../protocol/errors.js";
import { readCertificate } from "../protocol/pki/certificate.js";
import type { PkiSummary } from "../protocol/pki/summary.js";
import { type Request, type Response, sendError, sendText } from "./http/exchange.js";
import type { Services } from "./services.js";

/** A long key id, a version 4 fingerprint or a version 6 one. Short ids are too easy to forge. */
const KEY_ID = /^0x([0-9a-f]{16}|[0-9a-f]{40}|[0-9a-f]{64})$/i;

/** `/pks/lookup`: the part of the HTTP Keyserver Protocol that fetches and finds keys. */
export async function serveHkp(
  { phonebook, sources, telemetry }: Services,
  request: Request,
  response: Response,
  query: string,
): Promise<void> {
  const startedAt = performance.now();
  try {
    const { operation, search } = parseQuery(query);
    const source = sources.of(request);
    const key = await findKey(phonebook, source, search);
    if (operation === "get") {
      sendText(response, 200, await armorKey(key), { "content-type": "application/pgp-keys" });
    } else {
      sendText(
        response,
        200,
        formatIndex(await phonebook.summarizePki(source, key), phonebook.now()),
      );
    }
    telemetry.finished("hkp", "lookup", startedAt);
  } catch (error) {
    sendError(response, error);
    telemetry.finished("hkp", "lookup", startedAt, error);
  }
}

function parseQuery(query: string): { operation: string; search: string } {
  // gpg sends a "+", as in many e-mail addresses, as it is.
  const parameters = new URLSearchParams(query.replaceAll("+", "%2B"));
  const operation = parameters.get("op") ?? "";
  const search = parameters.get("search");
  if (search && ["get", "index", "vindex"].includes(operation)) return { operation, search };
  throw new DensysError(
    "malformed_request",
    "this keyserver answers op=get and op=index; send one of them with search=",
  );
}

async function findKey(phonebook: Phonebook, source: string, search: string): Promise<Uint8Array> {
  const id = KEY_ID.exec(search)?.[1];
  // A name that is spelled like a fingerprint must never answer for that fingerprint.
  const key = await phonebook.findPgpKey(
    source,
    id ? { fingerprintOrKeyId: id } : { name: search },
  );
  if (!key && search.includes("+")) return findKey(phonebook, source, search.replaceAll("+", " "));
  // Only a client that asks by a version 6 fingerprint has shown that it can read such a key.
  if (key && (readCertificate(key).version === 4 || id?.length === 64)) return key;
  throw new DensysError(
    "file_not_found",
    "no such key; search by an exact name, or by 0x and a fingerprint or 16-digit key id",
  );
}

async function armorKey(key: Uint8Array): Promise<string> {
  const { armor, enums } = await import("openpgp");
  // GnuPG 2.2 misreads some armour that lacks the checksum line.
  return armor(enums.armor.publicKey, key, undefined, undefined, undefined, true);
}

function formatIndex(key: PkiSummary, now: Date): string {
  const seconds = (date: Date | null): string => (date ? String(date.getTime() / 1000) : "");
  const flags = (key.revoked ? "r" : "") + (key.expiresAt && key.expiresAt <= now ? "e" : "");
  return [
    "info:1:1",
    `pub:${key.fingerprint}:${key.algorithm}:255:${seconds(key.createdAt)}:${seconds(key.expiresAt)}:${flags}`,
    ...key.userIds.map(
      (uid) => `uid:${escapeField(uid.text)}:${seconds(uid.createdAt)}::${uid.revoked ? "r" : ""}`,
    ),
  ].join("\n");
}

function escapeField(bytes: Uint8Array): string {
  return Buffer.from(bytes)
    .toString("latin1")
    .replace(
      /[^ -~]|[:%]/g,
      (c) => `%${c.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`,
    );
}
