import { parseGua } from "../../protocol/gua.js";
import type { Claim } from "../record.js";
import { isOf, type Pin } from "./pins.js";

/** Keeps a checked claim's address, where a peer can be tried while the server is down. */
export function keepAddress(pin: Pin, claim: Claim): Pin {
  const { gua } = claim.files;
  const isLatest = isOf(claim, pin) && claim.revision >= (pin.files.gua?.seenAt ?? 0);
  if (gua === undefined || !isLatest) return pin;
  const address = gua ? addressIn(gua.content) : undefined;
  return address === pin.address ? pin : { ...pin, address };
}

function addressIn(gua: Uint8Array): string | undefined {
  try {
    return parseGua(gua).address;
  } catch {
    return undefined;
  }
}
