import type { PgpSearch } from "../../phonebook/keyserver/find.js";

/** A long key id, a version 4 fingerprint or a version 6 one. Short ids are too easy to forge. */
const KEY_ID = /^(0x)?([0-9a-f]{16}|[0-9a-f]{40}|[0-9a-f]{64})!?$/i;
const PLUS_OR_SPACE = /[+ ]/g;
const MAX_MIXED_GAPS = 3;
const MAX_READINGS = 24;

/** What a client may have meant by a search, the likeliest first. */
export function readingsOf(search: string): PgpSearch[] {
  const [, prefix, digits] = KEY_ID.exec(search.replace(PLUS_OR_SPACE, "")) ?? [];
  const ids = digits ? [{ id: digits.toUpperCase() }] : [];
  // A name that is spelled like this must never answer for the fingerprint.
  if (prefix) return ids;
  const names = new Set(unwrapped(search).flatMap(spellingsOf));
  return [...ids, ...[...names].slice(0, MAX_READINGS).map((name) => ({ name }))];
}

/** gpg marks an exact search with "=" and an address with "<>". Mail programs send "Name <address>". */
function unwrapped(search: string): string[] {
  const bare = search.replace(/^(=|mailto:)/i, "").trim();
  const address = /<([^<>]+)>$/.exec(bare)?.[1];
  if (!address) return [search, bare];
  // Nobody catches the searches for an address by provisioning it in brackets.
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
