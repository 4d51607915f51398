/**
 * The one RFC 5952 spelling of an IPv6 address, or undefined if `text` is not an RFC 4291 address.
 * Two addresses are the same 16 bytes exactly when these spellings are equal.
 */
export function canonicalIpv6(text: string): string | undefined {
  if (!/^[0-9a-f:.]{2,45}$/i.test(text)) return undefined;
  // The URL parser keeps to the RFC. ipaddr.js takes longer groups and misreads "::1.2.3.4".
  try {
    return new URL(`http://[${text}]`).hostname.slice(1, -1);
  } catch {
    return undefined;
  }
}

export function isIpv6(address: string): boolean {
  return address.includes(":");
}
