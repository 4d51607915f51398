import { fromHex, toHex } from "../../protocol/bytes.js";
import type { Chain } from "../../protocol/log/map.js";
import type { Sighting } from "./prover.js";

/** A name's chain, as far as a client has followed it. The log's key and the head are in hex. */
export interface LogMark {
  log: string;
  version: number;
  head: string;
}

export function markOf({ log, chain: { version, head } }: Sighting): LogMark {
  return { log, version, head: toHex(head) };
}

export function chainOf({ version, head }: LogMark): Chain {
  return { version, head: fromHex(head) };
}
