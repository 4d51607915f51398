// Records are kept as bytes, because signatures are over bytes and a label can hold any.

import dnsPacket, { type Answer } from "dns-packet";
import { HEADER_BYTES, RECORD_BYTES } from "./edns.js";

const TYPE_NUMBERS = {
  NS: 2,
  SOA: 6,
  TXT: 16,
  AAAA: 28,
  SSHFP: 44,
  RRSIG: 46,
  NSEC: 47,
  DNSKEY: 48,
  CDS: 59,
  CDNSKEY: 60,
} as const;
const INTERNET = 1;

export type RecordType = keyof typeof TYPE_NUMBERS;

/** All the records of one type at one name. */
export interface RecordSet {
  /** In wire format. It is always the name that was asked for, or an end of that name. */
  owner: Buffer;
  type: RecordType;
  ttl: number;
  data: Buffer[];
}

type Content<Record = Answer> = Record extends Answer ? Omit<Record, "name"> : never;

/** The data of one record, in wire format. */
export function dataOf(content: Content): Buffer {
  const packet = dnsPacket.encode({ answers: [{ name: ".", ...content }] });
  return packet.subarray(HEADER_BYTES + 1 + RECORD_BYTES);
}

/** A host name in wire format, which is all that an NS record holds. */
export function wireNameOf(host: string): Buffer {
  return dataOf({ type: "NS", data: host });
}

/** Pieces to be joined. */
export function encodeRecords({ owner, type, ttl, data }: RecordSet): Buffer[] {
  return data.flatMap((one) => {
    const fields = Buffer.allocUnsafe(RECORD_BYTES);
    fields.writeUInt16BE(TYPE_NUMBERS[type], 0);
    fields.writeUInt16BE(INTERNET, 2);
    fields.writeUInt32BE(ttl, 4);
    fields.writeUInt16BE(one.length, 8);
    return [owner, fields, one];
  });
}
