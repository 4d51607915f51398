// OpenPGP packet framing (RFC 9580, section 4.2). OpenPGP.js throws on most bytes that follow a
// key, and a pki file may have any, so we find the packets ourselves.

import { concatBytes } from "../../base/bytes.js";

export const Tag = {
  signature: 2,
  secretKey: 5,
  publicKey: 6,
  secretSubkey: 7,
  compressed: 8,
  marker: 10,
  trust: 12,
  userId: 13,
  subkey: 14,
  userAttribute: 17,
  padding: 21,
} as const;

export interface Packet {
  tag: number;
  /** What there is of the body; of a body in several parts, the first. */
  body: Uint8Array;
  /** The offset after the packet. Past the end of the input if the packet is cut off. */
  end: number;
}

/** The whole packets at the start of `bytes`, up to the first thing that is not one. */
export function walkPackets(bytes: Uint8Array): Packet[] {
  const packets: Packet[] = [];
  let packet = packetAt(bytes, 0);
  while (packet && packet.end <= bytes.length) {
    packets.push(packet);
    packet = packetAt(bytes, packet.end);
  }
  return packets;
}

export function packetAt(bytes: Uint8Array, offset: number): Packet | undefined {
  const header = bytes[offset] ?? 0;
  if (!(header & 0x80)) return undefined;
  const legacy = !(header & 0x40);
  const first = legacy ? legacyPart(bytes, offset + 1, header & 3) : part(bytes, offset + 1);
  let last = first;
  while (last.partial && last.end <= bytes.length) last = part(bytes, last.end);
  return {
    tag: legacy ? (header >> 2) & 0x0f : header & 0x3f,
    body: bytes.subarray(first.start, first.end),
    end: last.end,
  };
}

/** A body behind its header. `legacy` asks for the older header, which gpg writes where it can. */
export function framePacket(tag: number, body: Uint8Array, legacy = false): Uint8Array {
  const { length } = body;
  const size = length > 0xff ? [length >> 8, length & 0xff] : [length];
  const header =
    legacy && tag < 16 && length <= 0xffff
      ? [0x80 | (tag << 2) | (size.length - 1), ...size]
      : [0xc0 | tag, ...lengthBytes(length)];
  return concatBytes(Uint8Array.from(header), body);
}

/** The length of a packet or a subpacket. */
export function lengthBytes(length: number): number[] {
  if (length < 192) return [length];
  if (length < 8384) return [((length - 192) >> 8) + 192, (length - 192) & 0xff];
  return [255, ...[24, 16, 8, 0].map((shift) => (length >> shift) & 0xff)];
}

/** Big-endian; bytes past the end count as zero. */
export function readNumber(bytes: Uint8Array, offset: number, size: number): number {
  let value = 0;
  for (let index = 0; index < size; index++) value = value * 256 + (bytes[offset + index] ?? 0);
  return value;
}

interface Part {
  start: number;
  end: number;
  partial: boolean;
}

function part(bytes: Uint8Array, offset: number): Part {
  const first = bytes[offset] ?? 0;
  if (first < 192) return span(offset + 1, first);
  if (first < 224) return span(offset + 2, readNumber(bytes, offset, 2) - (192 << 8) + 192);
  if (first === 255) return span(offset + 5, readNumber(bytes, offset + 1, 4));
  return { ...span(offset + 1, 2 ** (first & 0x1f)), partial: true };
}

function legacyPart(bytes: Uint8Array, offset: number, lengthType: number): Part {
  if (lengthType === 3) return span(offset, bytes.length - offset);
  const size = 2 ** lengthType;
  return span(offset + size, readNumber(bytes, offset, size));
}

function span(start: number, length: number): Part {
  return { start, end: start + length, partial: false };
}
