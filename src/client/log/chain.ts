import { LogFault } from "../../protocol/log/fault.js";
import { HASH_BYTES } from "../../protocol/log/fields.js";
import { type Chain, extendChain, sameChain } from "../../protocol/log/map.js";
import type { ProvenName } from "../../protocol/log/proof.js";
import { decodeRecord, type LogRecord, recordHash } from "../../protocol/log/record.js";
import type { FoldedName } from "../../protocol/name.js";
import type { Connection } from "../connection.js";
import { MAX_CHANGES } from "../trust/changes.js";

/**
 * The records that lead from `start` to a proven chain, with null for one that has been erased.
 * Undefined if the chain does not extend `start`.
 */
export async function recordsSince(
  connection: Connection,
  name: FoldedName,
  start: Chain,
  { chain: end, latest }: ProvenName,
): Promise<(LogRecord | null)[] | undefined> {
  if (!latest || start.version >= end.version) return sameChain(start, end) ? [] : undefined;
  if (end.version - start.version > MAX_CHANGES) throw new LogFault("the chain is too long");
  const records: (LogRecord | null)[] = [];
  let chain = start;
  while (chain.version < latest.previous.version) {
    const request = { name, afterVersion: BigInt(chain.version) };
    const { links } = await connection.call((_, options) =>
      connection.log.getChain(request, options),
    );
    if (links.length === 0) throw new LogFault("the chain is cut off");
    for (const { content } of links.slice(0, latest.previous.version - chain.version)) {
      const isWhole = content.case === "record";
      const hash = isWhole ? recordHash(content.value) : content.value;
      if (hash?.length !== HASH_BYTES) throw new LogFault("the chain has a malformed link");
      chain = extendChain(chain, hash);
      records.push(isWhole ? decodeRecord(content.value) : null);
    }
  }
  return sameChain(chain, latest.previous) ? [...records, latest.record] : undefined;
}
