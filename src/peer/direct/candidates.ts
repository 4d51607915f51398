// direct/ finds TCP connections between the two ends of a relayed call. It says nothing about who
// is at their other end. This file has the rules: what an end offers, and what it agrees to dial.

import { isIP } from "node:net";
import ipaddr from "ipaddr.js";
import type { Endpoint } from "../relay/connection.js";

export const MAX_LISTENING = 8;
/** The system's services are below it, and no port that a peer has just been given is. */
const LEAST_PORT = 1024;

const networks = (...list: string[]): ReturnType<typeof ipaddr.parseCIDR>[] =>
  list.map((network) => ipaddr.parseCIDR(network));
const LOOPBACK = networks("127.0.0.0/8", "::1/128");
const GLOBAL_IPV6 = networks("2000::/3");
const UNICAST = [
  ...GLOBAL_IPV6,
  ...networks("fc00::/7", "0.0.0.0/1", "128.0.0.0/2", "192.0.0.0/3"),
];
const FORBIDDEN = networks(
  // This host, and link-local, which has most clouds' metadata service.
  ...["0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16"],
  // The metadata services of Alibaba, Azure, Oracle, AWS and Google that lie elsewhere.
  ...["100.100.100.200/32", "168.63.129.16/32", "192.0.0.0/24", "fd00:c1::/32"],
  ...["fd00:ec2::/32", "fd20:ce::/32"],
  // Teredo and 6to4, which wrap an IPv4 address.
  ...["2001::/32", "2002::/16"],
);

export interface Candidates {
  /** Where an end accepts connections. */
  listening: Endpoint[];
  /** Where its own dials come from, at most one for each family. A dial to it opens both routers. */
  dialling: Endpoint[];
}

/** What an end knows of its place in the network. */
export interface Place {
  /** The addresses of its interfaces. */
  own: string[];
  /** Its connection to the relay, at this end and as the server saw it. */
  local: Endpoint | undefined;
  seenAs: Endpoint;
}

export interface Dial {
  to: Endpoint;
  /** Set for a simultaneous open. */
  from?: Endpoint;
}

export function candidatesOf(place: Place, listeningPort: number | undefined): Candidates {
  const addresses = unique([place.seenAs.address, place.local?.address ?? [], place.own].flat())
    .filter((address) => isUsable(address, place))
    .slice(0, MAX_LISTENING);
  return {
    listening: listeningPort ? addresses.map((address) => ({ address, port: listeningPort })) : [],
    dialling: sourcesOf(place).map(({ outside }) => outside),
  };
}

/** The well-formed part of what a peer has sent, within the bounds. */
export function parseCandidates(sent: unknown): Candidates {
  const { listening, dialling }: { listening?: unknown; dialling?: unknown } = Object(sent);
  return { listening: endpointsIn(listening, MAX_LISTENING), dialling: endpointsIn(dialling, 2) };
}

/** False if neither end could reach the other, whatever lies between them. */
export function shareFamily(ours: Candidates, theirs: Candidates): boolean {
  const familiesOf = ({ listening, dialling }: Candidates): number[] =>
    [...listening, ...dialling].map(({ address }) => isIP(address));
  return familiesOf(ours).some((family) => familiesOf(theirs).includes(family));
}

/** A peer must not have us dial what only this device can reach, itself included. */
export function dialsTo(theirs: Candidates, place: Place): Dial[] {
  const own = unique(place.own);
  const simultaneous = sourcesOf(place).flatMap(({ inside: from }) => {
    const to = theirs.dialling.find(({ address }) => isIP(address) === isIP(from.address));
    return to ? { to, from } : [];
  });
  return [...theirs.listening.map((to) => ({ to })), ...simultaneous].filter(
    ({ to: { address, port } }) =>
      port >= LEAST_PORT &&
      isUsable(address, place) &&
      (isIn(address, LOOPBACK) || !own.includes(address)),
  );
}

/**
 * The port of the connection to the relay is the one whose outside we know. IPv6 is seldom
 * translated, so that is worth a try even if the relay was reached over IPv4.
 */
function sourcesOf(place: Place): { inside: Endpoint; outside: Endpoint }[] {
  const { local, seenAs } = place;
  if (!local) return [];
  const seen = { address: canonical(seenAs.address), port: seenAs.port || local.port };
  const sources =
    isIP(seen.address) === isIP(local.address) ? [{ inside: local, outside: seen }] : [];
  const address = unique(place.own).find((own) => isIn(own, GLOBAL_IPV6) && isUsable(own, place));
  if (address && !sources.some(({ inside }) => isIP(inside.address) === 6)) {
    const endpoint = { address, port: local.port };
    sources.push({ inside: endpoint, outside: endpoint });
  }
  return sources.filter(({ outside }) => isUsable(outside.address, place));
}

/** Whether the phonebook is on loopback is read from our own socket, and not from its word. */
function isUsable(address: string, { local }: Place): boolean {
  if (isIn(address, LOOPBACK)) return local !== undefined && isIn(local.address, LOOPBACK);
  return isIn(address, UNICAST) && !isIn(address, FORBIDDEN);
}

function endpointsIn(list: unknown, most: number): Endpoint[] {
  return (Array.isArray(list) ? list.slice(0, most) : []).flatMap((item) => {
    const { address, port } = Object(item);
    const isAddress = typeof address === "string" && isIP(address) && !address.includes("%");
    const isPort = Number.isInteger(port) && port > 0 && port <= 65_535;
    return isAddress && isPort ? { address: canonical(address), port } : [];
  });
}

function unique(addresses: string[]): string[] {
  return [...new Set(addresses.map(canonical))];
}

/** One spelling for each address, so that what is checked is what is dialled. */
function canonical(address: string): string {
  return parse(address).toString();
}

function parse(address: string): ipaddr.IPv4 | ipaddr.IPv6 {
  return ipaddr.process(address.replace(/%.*/, ""));
}

function isIn(address: string, list: typeof LOOPBACK): boolean {
  const parsed = parse(address);
  return list.some((network) => network[0].kind() === parsed.kind() && parsed.match(network));
}
