// Which of this device's addresses to send from, and so to publish.

import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { networkInterfaces } from "node:os";
import ipaddr from "ipaddr.js";
import { canonicalIpv6 } from "../../protocol/base/address.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";

export interface SourceChoice {
  /** Publish an address of this interface. */
  interface?: string;
  /** Publish exactly this address of the device. */
  address?: string;
  /** Publish a lasting address, and never a temporary one. */
  stable?: boolean;
}

export interface Candidate {
  address: string;
  temporary: boolean;
  deprecated: boolean;
}

/** Linux's IFA_F_ flags. An unusable address is a duplicate, or is still being checked for one. */
const [TEMPORARY, DEPRECATED, UNUSABLE] = [0x01, 0x20, 0x08 | 0x40];
const PREFIX_BITS = 64;
/** The default policy table of RFC 6724, longest prefix first. Each row is a label of its own. */
const LABELS = [
  "::1/128",
  "::ffff:0:0/96",
  "::/96",
  "2001::/32",
  "2002::/16",
  "3ffe::/16",
  "fec0::/10",
  "fc00::/7",
];

export async function chooseSource(destination: string, choice: SourceChoice): Promise<string> {
  const isTooLocal = (address: string | undefined): boolean =>
    address !== undefined && (isLinkLocal(address) || (address === "::1" && destination !== "::1"));
  const wanted = choice.address ?? (await preferredSource(destination, choice));
  if ((choice.address || choice.interface) && isTooLocal(wanted && canonicalIpv6(wanted))) {
    throw noRoute(
      `${wanted} is a loopback or link-local address, which cannot be announced to ${destination}; choose another address or interface`,
    );
  }
  const source = await sourceToward(destination, wanted);
  if (isTooLocal(source)) {
    throw noRoute(
      `this device has no global IPv6 address to reach ${destination} from, only ${source}`,
    );
  }
  return source;
}

/** RFC 6724, section 5, among one interface's addresses. `usual` is the system's own choice. */
export function bestSource(
  candidates: Candidate[],
  destination: string,
  usual?: string,
): string | undefined {
  const rules: ((candidate: Candidate) => boolean | number)[] = [
    ({ address }) => address === destination,
    ({ address }) => isIn(address, "fec0::/10") === isIn(destination, "fec0::/10"),
    ({ deprecated }) => !deprecated,
    ({ address }) => labelOf(address) === labelOf(destination),
    ({ temporary }) => temporary,
    // Not in the RFC: of several prefixes, the one that the system uses is the live one.
    ({ address }) => usual !== undefined && sharedBits(address, usual) === PREFIX_BITS,
    ({ address }) => sharedBits(address, destination),
  ];
  const compare = (a: Candidate, b: Candidate): number =>
    rules.map((rule) => Number(rule(b)) - Number(rule(a))).find(Boolean) ?? 0;
  return [...candidates].sort(compare)[0]?.address;
}

/** Connecting a UDP socket sends nothing, but has the kernel choose as it would for a request. */
export async function sourceToward(destination: string, wanted?: string): Promise<string> {
  const socket = createSocket("udp6");
  try {
    await once(socket.bind(0, wanted), "listening");
    socket.connect(9, destination);
    await once(socket, "connect");
    return canonicalIpv6(socket.address().address.replace(/%.*/, "")) as string;
  } catch (error) {
    if (wanted && (error as NodeJS.ErrnoException).syscall === "bind") {
      throw new Error(
        `${wanted} is not a usable address of this device; only those can be published`,
      );
    }
    throw noRoute(`this device has no IPv6 route to the server at ${destination}`);
  } finally {
    socket.close();
  }
}

export function interfaceOf(address: string | undefined): string | undefined {
  return Object.keys(networkInterfaces()).find((name) => addressesOn(name).includes(address ?? ""));
}

export function isGlobal(address: string): boolean {
  return isIn(address, "2000::/3");
}

/** What an owner should know before others rely on this address. */
export function warningsAbout(address: string): string[] {
  if (!isGlobal(address)) {
    const reach = address === "::1" ? "this machine" : "its own network";
    return [`${address} is not a global address, so only ${reach} can reach it`];
  }
  // EUI-64 puts ff:fe in the middle of the second half.
  const bytes = ipaddr.IPv6.parse(address).toByteArray();
  if (bytes[11] !== 0xff || bytes[12] !== 0xfe) return [];
  return [
    `${address} is derived from a MAC address and lets anyone track this device; turn on IPv6 privacy extensions`,
  ];
}

export function noRoute(message: string): DensysError {
  return new DensysError("unreachable", message);
}

/** Undefined leaves the choice to the system. */
async function preferredSource(
  destination: string,
  { interface: wanted, stable }: SourceChoice,
): Promise<string | undefined> {
  if (!wanted && !stable) return undefined;
  const usual = await sourceToward(destination).catch(() => undefined);
  const name = wanted || interfaceOf(usual);
  if (!name) return undefined;
  const flags = await readAddressFlags();
  if (stable && flags.size === 0)
    throw new Error("only Linux says which addresses are stable; give the address itself");
  const has = (address: string, flag: number): boolean => ((flags.get(address) ?? 0) & flag) !== 0;
  const candidates = addressesOn(name)
    .filter((address) => !isLinkLocal(address))
    .filter((address) => !has(address, stable ? UNUSABLE | TEMPORARY : UNUSABLE))
    .map((address) => ({
      address,
      temporary: has(address, TEMPORARY),
      deprecated: has(address, DEPRECATED),
    }));
  if (candidates.some(({ address }) => address === usual)) return usual;
  const best = bestSource(candidates, destination, usual);
  if (best) return best;
  throw new Error(
    `the interface ${quote(name)} is missing, down, or has no ${stable ? "stable " : ""}global IPv6 address`,
  );
}

function addressesOn(name: string): string[] {
  const all = new Map(Object.entries(networkInterfaces()));
  return (all.get(name) ?? [])
    .filter(({ family }) => family === "IPv6")
    .map(({ address }) => canonicalIpv6(address) as string);
}

/** Empty on systems other than Linux. */
async function readAddressFlags(): Promise<Map<string | undefined, number>> {
  const table = await readFile("/proc/net/if_inet6", "utf8").catch(() => "");
  return new Map(
    (table.match(/.+/g) ?? []).map((line) => {
      const [digits = "", , , , flags = "0"] = line.split(/\s+/);
      return [canonicalIpv6(digits.replace(/(.{4})(?!$)/g, "$1:")), Number.parseInt(flags, 16)];
    }),
  );
}

function labelOf(address: string): number {
  return LABELS.findIndex((network) => isIn(address, network));
}

function sharedBits(one: string, other: string): number {
  let bits = PREFIX_BITS;
  while (!isIn(one, `${other}/${bits}`)) bits--;
  return bits;
}

function isLinkLocal(address: string): boolean {
  return isIn(address, "fe80::/10");
}

function isIn(address: string, network: string): boolean {
  return ipaddr.IPv6.parse(address).match(ipaddr.IPv6.parseCIDR(network));
}
