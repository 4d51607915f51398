// The DNS wire format, as pure functions on top of dns-packet. Any packet is safe to parse: it
// gives a question, an error code to answer with, or nothing. A UDP reply never exceeds the size
// that the asker can take.

import dnsPacket, { type OptAnswer } from "dns-packet";
import { type Edns, findEdns, HEADER_BYTES, QUESTION_BYTES } from "./edns.js";
import { encodeRecords, type RecordSet } from "./records.js";

export const Rcode = {
  ok: 0,
  formatError: 1,
  serverFailure: 2,
  nameError: 3,
  notImplemented: 4,
  refused: 5,
  badVersion: 16,
} as const;

const CLASSIC_UDP_BYTES = 512;
/** Small enough that no path has to fragment it. */
const EDNS_UDP_BYTES = 1232;
const RESPONSE = 0x8000;
const OPCODE = 0x7800;
const POINTER = 0xc000;
/** The EDNS flag for "compact answers OK" (RFC 9824, section 5.1). */
const COMPACT_OK = 0x4000;
const ECHOED_FLAGS = OPCODE | dnsPacket.RECURSION_DESIRED | dnsPacket.CHECKING_DISABLED;

export interface Query {
  id: number;
  flags: number;
  /** The question section as it came, to be echoed. Empty if it could not be read. */
  echo: Buffer;
  edns?: Edns;
  /** What is asked, or the code for why we will not look. */
  question: Question | number;
}

export interface Question {
  /** In the asker's letter case. */
  name: string;
  /** The same name as it came. */
  wire: Buffer;
  type: string;
  isInternet: boolean;
  dnssecOk: boolean;
  compactOk: boolean;
}

export interface Reply {
  rcode: number;
  answers?: RecordSet[];
  authorities?: RecordSet[];
  truncated?: boolean;
  /** The name does not exist, whatever the code says. */
  isMissing?: boolean;
  compactOk?: boolean;
  /** Makes the reply to send in place of this draft. It is put off, since many are never sent. */
  sign?: () => Reply;
  isSigned?: boolean;
}

/** Tells the asker to come again over TCP. */
export function truncate({ rcode, compactOk }: Reply): Reply {
  return { rcode, compactOk, truncated: true };
}

/** Undefined for what must get no answer at all: runts, and responses, which could start a loop. */
export function parseQuery(packet: Buffer): Query | undefined {
  if (packet.length < HEADER_BYTES || packet.readUInt16BE(2) & RESPONSE) return undefined;
  const flags = packet.readUInt16BE(2);
  const found = packet.readUInt16BE(4) === 1 ? findQuestion(packet) : undefined;
  const [edns, surplus] = findEdns(packet);
  const query: Query = {
    id: packet.readUInt16BE(0),
    flags,
    echo: packet.subarray(HEADER_BYTES, found?.end ?? 0),
    edns,
    question: flags & OPCODE ? Rcode.notImplemented : Rcode.formatError,
  };
  if (surplus || edns?.isMisplaced) return { ...query, question: Rcode.formatError };
  if (edns?.version) return { ...query, question: Rcode.badVersion };
  // A query has no use for many records, and each costs time to decode.
  const records = packet.readUInt16BE(6) + packet.readUInt16BE(8) + packet.readUInt16BE(10);
  if (!found || records > 3 || flags & OPCODE) return query;
  try {
    const [asked] = dnsPacket.decode(packet).questions ?? [];
    if (!asked) return query;
    const isInternet = asked.class === "IN" || asked.class === "ANY";
    query.question = {
      name: found.name,
      wire: query.echo.subarray(0, -QUESTION_BYTES),
      type: asked.type,
      isInternet,
      dnssecOk: Boolean(edns && edns.flags & dnsPacket.DNSSEC_OK),
      compactOk: Boolean(edns && edns.flags & COMPACT_OK),
    };
  } catch {
    // Malformed, which `query` says already.
  }
  return query;
}

export function encodeReply(query: Query, reply: Reply, transport: "udp" | "tcp"): Buffer {
  const { rcode, answers = [], authorities = [], truncated } = reply;
  const isAuthoritative = rcode === Rcode.ok || rcode === Rcode.nameError;
  const rest = dnsPacket.encode({
    type: "response",
    id: query.id,
    flags:
      (query.flags & ECHOED_FLAGS) |
      (isAuthoritative ? dnsPacket.AUTHORITATIVE_ANSWER : 0) |
      (truncated ? dnsPacket.TRUNCATED_RESPONSE : 0) |
      (rcode & 0x0f),
    additionals: query.edns && [ednsReply(query.edns, reply)],
  });
  // dns-packet cannot write back every label that it can read, so the question goes in as it came.
  const packet = Buffer.concat([
    rest.subarray(0, HEADER_BYTES),
    query.echo,
    ...[...answers, ...authorities].flatMap((set) =>
      encodeRecords(reply.isSigned ? pointingIntoQuestion(set, query) : set),
    ),
    rest.subarray(HEADER_BYTES),
  ]);
  packet.writeUInt16BE(query.echo.length > 0 ? 1 : 0, 4);
  packet.writeUInt16BE(countRecords(answers), 6);
  packet.writeUInt16BE(countRecords(authorities), 8);

  const room = Math.min(
    Math.max(query.edns?.udpPayloadSize ?? 0, CLASSIC_UDP_BYTES),
    EDNS_UDP_BYTES,
  );
  if (transport === "tcp" || packet.length <= room) return packet;
  return encodeReply(query, truncate(reply), transport);
}

function countRecords(sets: RecordSet[]): number {
  return sets.reduce((count, { data }) => count + data.length, 0);
}

/** Signed answers repeat names, and would be too long for UDP with each spelled out. */
function pointingIntoQuestion(set: RecordSet, { echo }: Query): RecordSet {
  const owner = Buffer.allocUnsafe(2);
  owner.writeUInt16BE(POINTER | (HEADER_BYTES + echo.length - QUESTION_BYTES - set.owner.length));
  return { ...set, owner };
}

function ednsReply({ flags }: Edns, { rcode, compactOk }: Reply): OptAnswer {
  return {
    type: "OPT",
    name: ".",
    udpPayloadSize: EDNS_UDP_BYTES,
    extendedRcode: rcode >> 4,
    ednsVersion: 0,
    flags: (flags & dnsPacket.DNSSEC_OK) | (compactOk ? COMPACT_OK : 0),
    flag_do: false,
    options: [],
  };
}

/** A dot inside a label becomes "?", which no host name has, so it cannot pass as two labels. */
function findQuestion(packet: Buffer): { name: string; end: number } | undefined {
  const labels: string[] = [];
  let offset = HEADER_BYTES;
  for (let length = packet[offset]; length !== 0; length = packet[offset]) {
    if (length === undefined || length > 63 || offset + length - HEADER_BYTES > 253)
      return undefined;
    labels.push(packet.toString("latin1", offset + 1, offset + 1 + length).replaceAll(".", "?"));
    offset += 1 + length;
  }
  const end = offset + 5;
  return end <= packet.length ? { name: labels.join("."), end } : undefined;
}
