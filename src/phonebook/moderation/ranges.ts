import ipaddr from "ipaddr.js";
import { canonicalIpv6, isIpv6 } from "../../protocol/base/address.js";
import { DensysError } from "../../protocol/base/errors.js";
import type { RefusedRanges } from "../../store/moderation/refused-ranges.js";

/** How long a server may go by the ranges that it has read. */
export const RANGES_FRESH_MS = 1000;

type Range = ReturnType<typeof ipaddr.parseCIDR>;

/**
 * A range in CIDR notation with its host bits cleared, or undefined if `text` is none. An address
 * alone stands for what limits count by: itself in IPv4, and its /64 in IPv6.
 */
export function rangeOf(text: string): string | undefined {
  const [, host = "", bits] = /^\[?([^/\]]+)\]?(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? [];
  if (!isIpv6(host)) {
    const range = `${host}/${Number(bits ?? 32)}`;
    if (!ipaddr.IPv4.isValidFourPartDecimal(host) || !ipaddr.isValidCIDR(range)) return undefined;
    return `${ipaddr.IPv4.networkAddressFromCIDR(range)}/${Number(bits ?? 32)}`;
  }
  const canonical = canonicalIpv6(host);
  if (!canonical || Number(bits) > 128) return undefined;
  const address = ipaddr.IPv6.parse(canonical);
  // Servers see such a client as IPv4.
  if (address.isIPv4MappedAddress())
    return rangeOf(`${address.toIPv4Address()}/${Number(bits ?? 128) - 96}`);
  const length = Number(bits ?? 64);
  return `${ipaddr.IPv6.networkAddressFromCIDR(`${canonical}/${length}`)}/${length}`;
}

/** Keeps out the ranges that the operator has refused. They are read only when someone writes. */
export class RangeFilter {
  readonly #table: RefusedRanges;
  #ranges: Promise<Range[]> = Promise.resolve([]);
  #freshUntil = 0;

  constructor(table: RefusedRanges) {
    this.#table = table;
  }

  async allow<T>(source: string, work: () => Promise<T>): Promise<T> {
    if (performance.now() >= this.#freshUntil) this.#read();
    const ranges = await this.#ranges;
    const address = ranges.length > 0 && ipaddr.parse(source);
    if (
      address &&
      ranges.some((range) => range[0].kind() === address.kind() && address.match(range))
    ) {
      throw new DensysError(
        "address_refused",
        "this server's operator allows only lookups from your network; ask them, or use another network",
      );
    }
    return work();
  }

  #read(): void {
    this.#freshUntil = performance.now() + RANGES_FRESH_MS;
    this.#ranges = this.#table.all().then(
      (rows) => rows.map(({ range }) => ipaddr.parseCIDR(range)),
      (error) => {
        this.#freshUntil = 0;
        throw error;
      },
    );
  }
}
