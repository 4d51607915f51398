import type { PublicKey } from "../protocol/eddsa.js";
import { parseGua } from "../protocol/gua.js";
import {
  hostLabelsOf,
  isDerivedLabel,
  isHostSyntax,
  nameFromLabels,
  reverseLabels,
} from "../protocol/host-name.js";
import { type FoldedName, tryFoldName } from "../protocol/name.js";
import { keyIdOf } from "../protocol/pki/certificate.js";
import { keyBytesOf } from "../protocol/pki/layout.js";
import type { Context } from "./context.js";
import { find, hasContent, read } from "./read.js";
import { ownerOf } from "./write/authorize.js";

// Finding names the way that DNS resolvers and OpenPGP clients ask for them.

export type HostQuestion = "address" | "owner" | "existence";

/** "empty" is a host without what was asked for; "absent" means nothing is at or below it. */
export type HostAnswer = { address: string } | { owner: PublicKey } | "empty" | "absent";

/** `labels` are in lower case and without the zone. */
export async function findHost(
  context: Context,
  labels: string,
  question: HostQuestion,
): Promise<HostAnswer> {
  const { searches } = context.store;
  const name = isDerivedLabel(labels)
    ? await searches.nameAtDnsKey(labels, context.now())
    : nameFromLabels(labels);
  const answer = name && (await HOST_READS[question](context, name));
  if (answer) return answer;
  if (!isHostSyntax(labels)) return "absent";
  // A resolver that minimises its questions asks for "b" on its way to "a.b". "No such name"
  // would tell it that nothing below exists either.
  const dnsKey = reverseLabels(name ? hostLabelsOf(name) : labels);
  return (await searches.hasNamesBelow(dnsKey, context.now())) ? "empty" : "absent";
}

const HOST_READS: Record<
  HostQuestion,
  (context: Context, name: FoldedName) => Promise<HostAnswer | undefined>
> = {
  async address(context, name) {
    const row = await read(context, context.store.lookups.content.gua, name, hasContent);
    return row && (row.content ? { address: parseGua(row.content).address } : "empty");
  },
  async owner(context, name) {
    const row = await read(context, context.store.lookups.provenFile.key, name);
    return row && { owner: ownerOf(row) };
  },
  async existence(context, name) {
    return (await find(context, context.store.lookups.version, name)) && "empty";
  },
};

export type PgpSearch = { name: string } | { fingerprintOrKeyId: string };

/** The OpenPGP key alone, without the bytes behind it. */
export async function findPgpKey(
  context: Context,
  search: PgpSearch,
): Promise<Uint8Array | undefined> {
  const name = "name" in search ? tryFoldName(search.name) : await nameByPgpId(context, search);
  const row = name && (await read(context, context.store.lookups.content.pki, name, hasContent));
  return row && hasContent(row) ? keyBytesOf(row.content) : undefined;
}

function nameByPgpId(
  { store, now }: Context,
  { fingerprintOrKeyId }: { fingerprintOrKeyId: string },
): Promise<FoldedName | undefined> {
  const id = fingerprintOrKeyId.toUpperCase();
  const keyId = keyIdOf(id);
  return store.searches.nameWithPgpKey(
    { keyId, fingerprint: id === keyId ? undefined : id },
    now(),
  );
}
