// `/pks/lookup`: the part of the HTTP Keyserver Protocol (HKP) that fetches and finds keys. Clients
// spell a search in many ways, so each plausible interpretation of it is tried.

import type { PgpSearch } from "../../phonebook/keyserver/find.js";
import { concatBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { readCertificate, userIdsOf } from "../../protocol/pki/format/certificate.js";
import { partsOf, writePart } from "../../protocol/pki/format/parts.js";
import { KEY_REVOCATION } from "../../protocol/pki/format/signature-fields.js";
import type { PkiSummary } from "../../protocol/pki/self-signatures.js";
import { type Request, type Response, sendError, sendText } from "../base/exchange.js";
import type { Services } from "../base/services.js";

/** A long key id, a version 4 fingerprint or a version 6 one. Short ids are too easy to forge. */
const KEY_ID = /^(0x)?([0-9a-f]{16}|[0-9a-f]{40}|[0-9a-f]{64})!?$/i;
const PLUS_OR_SPACE = /[+ ]/g;
/** With up to this many of them in a search, every mix of "+" and space is tried. */
const MAX_MIXED_GAPS = 3;
const MAX_INTERPRETATIONS = 24;

export async function serveLookup(
  { phonebook, sources, telemetry }: Services,
  request: Request,
  response: Response,
  query: string,
): Promise<void> {
  const startedAt = performance.now();
  try {
    const { operation, search } = parseQuery(query);
    const source = sources.of(request);
    const keys = await phonebook.findPgpKeys(source, interpretationsOf(search));
    if (!keys[0]) {
      throw new DensysError(
        "file_not_found",
        "no such key; search by an exact name, or by 0x and a fingerprint or 16-digit key id",
      );
    }
    if (operation === "get") {
      const text = await armorKey(concatBytes(revocationsForGpg(request, keys[0]), ...keys));
      sendText(response, 200, text, { "content-type": "application/pgp-keys" });
    } else {
      const found = await Promise.all(keys.map((key) => phonebook.summarizePki(source, key)));
      const lines = found.map((key) => formatKey(key, phonebook.now()));
      sendText(response, 200, [`info:1:${keys.length}`, ...lines].join("\n"));
    }
    telemetry.finished("hkp", "lookup", startedAt);
  } catch (error) {
    sendError(response, error);
    telemetry.finished("hkp", "lookup", startedAt, error);
  }
}

function parseQuery(query: string): { operation: string; search: string } {
  // A "+" may mean itself or a space; `interpretationsOf` tries both.
  const parameters = new URLSearchParams(query.replaceAll("+", "%2B"));
  const operation = parameters.get("op") ?? "";
  const search = parameters.get("search");
  if (search && ["get", "index", "vindex"].includes(operation)) return { operation, search };
  throw new DensysError(
    "malformed_request",
    "this keyserver answers op=get and op=index; send one of them with search=",
  );
}

/**
 * GnuPG, unless its distributor has patched it, skips a key without a user ID, but it applies a
 * revocation that stands before the key. Other programs stumble over that. GnuPG sends no
 * User-Agent, and is known by that and its Pragma header.
 */
function revocationsForGpg({ headers }: Request, bytes: Uint8Array): Uint8Array {
  if (headers["user-agent"] || headers.pragma !== "no-cache") return NO_BYTES;
  const key = readCertificate(bytes);
  if (userIdsOf(key).length > 0) return NO_BYTES;
  const revocations = partsOf(key.packets).filter(
    ({ signature }) => signature[1] === KEY_REVOCATION,
  );
  return concatBytes(...revocations.map(writePart));
}

async function armorKey(key: Uint8Array): Promise<string> {
  const { armor, enums } = await import("openpgp");
  // GnuPG 2.2 misreads some armour that lacks the checksum line.
  return armor(enums.armor.publicKey, key, undefined, undefined, undefined, true);
}

function formatKey(key: PkiSummary, now: Date): string {
  const seconds = (date: Date | null): string => (date ? String(date.getTime() / 1000) : "");
  const flags = (key.revoked ? "r" : "") + (key.expiresAt && key.expiresAt <= now ? "e" : "");
  return [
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

/** What a client may have meant by a search, the likeliest first. */
function interpretationsOf(search: string): PgpSearch[] {
  const [, prefix, digits] = KEY_ID.exec(search.replace(PLUS_OR_SPACE, "")) ?? [];
  const ids = digits ? [{ id: digits.toUpperCase() }] : [];
  // A name that is spelled like this must never answer for the fingerprint.
  if (prefix) return ids;
  const names = new Set(unwrapped(search).flatMap(spellingsOf));
  return [...ids, ...[...names].slice(0, MAX_INTERPRETATIONS).map((name) => ({ name }))];
}

/** gpg marks an exact search with "=" and an address with "<>". Mail programs send "Name <address>". */
function unwrapped(search: string): string[] {
  const bare = search.replace(/^(=|mailto:)/i, "").trim();
  const address = /<([^<>]+)>$/.exec(bare)?.[1];
  if (!address) return [search, bare];
  // The address comes first, so that nobody can hijack it by provisioning the name "<address>".
  return bare === `<${address}>` ? [address, search] : [search, bare, address];
}

/** Clients send a "+" as a space, and a space as a "+". */
function spellingsOf(text: string): string[] {
  const [withPlus, withSpace] = [text.replaceAll(" ", "+"), text.replaceAll("+", " ")];
  const gaps = text.match(PLUS_OR_SPACE)?.length ?? 0;
  const mixed = Array.from({ length: gaps <= MAX_MIXED_GAPS ? 2 ** gaps : 0 }, (_, choice) => {
    let gap = 0;
    return text.replace(PLUS_OR_SPACE, () => ((choice >> gap++) & 1 ? "+" : " "));
  });
  // An address has no spaces.
  const isAddress = /^[^@<>]+@[^@<> ]+$/.test(text);
  return [...(isAddress ? [withPlus] : []), text, withSpace, withPlus, ...mixed];
}
