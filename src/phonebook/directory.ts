// Finding names the way that DNS resolvers ask for them.

import type { PublicKey } from "../protocol/base/eddsa.js";
import {
  hostLabelsOf,
  isDerivedLabel,
  isHostSyntax,
  nameFromLabels,
  reverseLabels,
} from "../protocol/names/host-name.js";
import type { FoldedName } from "../protocol/names/name.js";
import type { Context } from "./core/context.js";
import { find, hasContent, read } from "./core/read.js";
import { ownerOf } from "./write/authorize.js";

export type HostQuestion = "gua" | "owner" | "existence";

/** "empty" is no name itself, but has names below it; "absent" means nothing is at or below it. */
export type HostAnswer = { gua: Uint8Array | null } | { owner: PublicKey } | "empty" | "absent";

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
  async gua(context, name) {
    const row = await read(context, context.store.lookups.content.gua, name, hasContent);
    return row && { gua: row.content };
  },
  async owner(context, name) {
    const row = await read(context, context.store.lookups.provenFile.key, name);
    return row && { owner: ownerOf(row) };
  },
  async existence(context, name) {
    const row = await find(context, context.store.lookups.content.gua, name);
    return row && { gua: row.content };
  },
};
