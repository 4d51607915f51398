import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { Agent as HttpAgent } from "node:http";
import { Agent as HttpsAgent } from "node:https";
import { isIPv4 } from "node:net";
import { networkInterfaces } from "node:os";
import type { Transport } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import ipaddr from "ipaddr.js";
import { MAX_ANSWER_BYTES } from "../client/bounded-fetch.js";
import { canonicalIpv6 } from "../protocol/address.js";
import { DensysError, hasCode, messageOf } from "../protocol/errors.js";
import { quote } from "../protocol/text.js";

export interface RouteChoice {
  interface?: string;
  address?: string;
}

/** How this device reaches a server over IPv6. */
export interface Route {
  server: string;
  serverAddress: string;
  source: string;
}

/** Linux's IFA_F_ flags. */
const TEMPORARY = 0x01;
const UNUSABLE = 0x08 | 0x20 | 0x40;

/** `serverAddress` spares the DNS lookup. */
export async function findRoute(
  server: string,
  choice: RouteChoice,
  serverAddress?: string,
): Promise<Route> {
  const destination = serverAddress ?? (await lookUpServer(server));
  const wanted =
    choice.address ?? (choice.interface && (await addressOn(choice.interface, destination)));
  const source = await sourceToward(destination, wanted);
  if (isLinkLocal(source) || (source === "::1" && destination !== "::1")) {
    throw noRoute(
      `this device has no global IPv6 address to reach ${destination} from, only ${source}`,
    );
  }
  return { server, serverAddress: destination, source };
}

/** A new connection for each request: a kept one would outlive the address that it came from. */
export function transportAlong({ server, serverAddress, source }: Route): Transport {
  return createConnectTransport({
    httpVersion: "1.1",
    baseUrl: server,
    readMaxBytes: MAX_ANSWER_BYTES,
    nodeOptions: {
      agent: server.startsWith("https:") ? new HttpsAgent() : new HttpAgent(),
      localAddress: source,
      family: 6,
      lookup: (_host, _options, found) => found(null, serverAddress, 6),
    },
  });
}

/** Whether the address has ff:fe in the middle of its second half, as EUI-64 puts it. */
export function isMacDerived(address: string): boolean {
  const bytes = ipaddr.IPv6.parse(address).toByteArray();
  return bytes[11] === 0xff && bytes[12] === 0xfe;
}

async function lookUpServer(server: string): Promise<string> {
  const host = new URL(server).hostname.replace(/^\[|\]$/g, "");
  if (host === "localhost") return "::1";
  if (isIPv4(host))
    throw noRoute(
      `the server ${host} is an IPv4 address; name it by an IPv6 one, or by a host name`,
    );
  try {
    return (await lookup(host, { family: 6 })).address;
  } catch (error) {
    if (hasCode(error, "ENOTFOUND"))
      throw noRoute(`the server ${host} has no IPv6 address (AAAA record)`);
    throw noRoute(`cannot look up the server ${host}: ${messageOf(error)}`);
  }
}

/** Connecting a UDP socket sends nothing, but has the kernel choose as it would for a request. */
async function sourceToward(destination: string, wanted?: string): Promise<string> {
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

/** The system's own choice if it is on the interface, and otherwise a temporary one by preference. */
async function addressOn(name: string, destination: string): Promise<string> {
  const addresses = (networkInterfaces()[name] ?? [])
    .filter(({ family, address }) => family === "IPv6" && !isLinkLocal(address))
    .map(({ address }) => canonicalIpv6(address) as string);
  const usual = await sourceToward(destination).catch(() => "");
  if (addresses.includes(usual)) return usual;
  const flags = await readAddressFlags();
  const usable = addresses.filter((address) => !((flags.get(address) ?? 0) & UNUSABLE));
  const best = usable.find((address) => (flags.get(address) ?? 0) & TEMPORARY) ?? usable[0];
  if (best) return best;
  throw new Error(`the interface ${quote(name)} is missing, down, or has no global IPv6 address`);
}

/** Empty on systems other than Linux. */
async function readAddressFlags(): Promise<Map<string | undefined, number>> {
  const table = await readFile("/proc/net/if_inet6", "utf8").catch(() => "");
  return new Map(
    table.split("\n").map((line) => {
      const [digits = "", , , , flags = "0"] = line.split(/\s+/);
      return [canonicalIpv6(digits.replace(/(.{4})(?!$)/g, "$1:")), Number.parseInt(flags, 16)];
    }),
  );
}

function isLinkLocal(address: string): boolean {
  return ipaddr.IPv6.parse(address).range() === "linkLocal";
}

function noRoute(message: string): DensysError {
  return new DensysError("unreachable", message);
}
