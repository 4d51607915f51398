import { DensysError, hasCode, messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { isGlobal, sourceToward } from "./source-address.js";

/** Why a TCP connection to a peer did not open. It blames the peer only if this device has IPv6. */
export async function unreachablePeer(
  peer: string,
  { address, port }: { address: string; port: number },
  cause: unknown,
): Promise<DensysError> {
  const source = await sourceToward(address).catch(() => undefined);
  const remedy = "connect it to a network that has IPv6, or use a tunnel";
  const why = !source
    ? `this device has no IPv6 route there; ${remedy}`
    : isGlobal(address) && !isGlobal(source) && !hasCode(cause, "ECONNREFUSED")
      ? `this device has no global IPv6 address, only ${source}; ${remedy}`
      : `${messageOf(cause)}; it has to listen there, and its firewall has to let the port in`;
  const message = `cannot reach ${quote(peer)} at [${address}]:${port}: ${why}`;
  return new DensysError("unreachable", message, { cause });
}
