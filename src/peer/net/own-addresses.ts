import { networkInterfaces } from "node:os";

/** This device's addresses, but for IPv6's link-local ones. None if a sandbox hides them. */
export function ownAddresses(): string[] {
  try {
    const all = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
    return all.flatMap(({ address, scopeid }) => (scopeid ? [] : address));
  } catch {
    return [];
  }
}
