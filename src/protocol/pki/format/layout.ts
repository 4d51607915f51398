import { type Packet, packetAt, readNumber, Tag, walkPackets } from "./packets.js";

/** What the framing alone says about a pki file. Nothing here is verified. */
interface Layout {
  /** The first key, from its primary packet to its last signature. Empty if none starts the file. */
  key: Packet[];
  hasSecretKey: boolean;
  hasSecondKey: boolean;
  hasCompressed: boolean;
}

const VERSIONED: number[] = [Tag.signature, Tag.subkey];
const UNVERSIONED: number[] = [Tag.userId, Tag.userAttribute, Tag.trust, Tag.marker, Tag.padding];
const SECRET: number[] = [Tag.secretKey, Tag.secretSubkey];
const SECRET_ARMOR = /-----BEGIN PGP (PRIVATE|SECRET) KEY BLOCK/;

export function layoutOf(bytes: Uint8Array): Layout {
  const packets = walkPackets(bytes);
  const key = firstKey(packets);
  const keys = [...packets.filter(hasVersion), ...keysAnywhereAfter(bytes, key.at(-1)?.end ?? 0)];
  return {
    key,
    hasSecretKey: keys.some(({ tag }) => SECRET.includes(tag)) || hasSecretArmor(bytes),
    hasSecondKey: keys.some((packet) => packet.tag === Tag.publicKey && packet !== key[0]),
    hasCompressed: packets.some(({ tag, body }) => tag === Tag.compressed && (body[0] ?? 4) < 4),
  };
}

/** The first key without the bytes behind it. */
export function keyBytesOf(bytes: Uint8Array): Uint8Array {
  return bytes.subarray(0, firstKey(walkPackets(bytes)).at(-1)?.end ?? 0);
}

export function startsWithKey(bytes: Uint8Array): boolean {
  const packet = packetAt(bytes, 0);
  return packet !== undefined && isKeyPacket(packet);
}

function firstKey(packets: Packet[]): Packet[] {
  if (packets[0]?.tag !== Tag.publicKey) return [];
  let length = 1;
  for (const [index, packet] of packets.entries()) {
    const belongs = VERSIONED.includes(packet.tag)
      ? hasVersion(packet)
      : UNVERSIONED.includes(packet.tag);
    if (index > 0 && !belongs) break;
    if (packet.tag === Tag.signature) length = index + 1;
  }
  return packets.slice(0, length);
}

/** The shortest key packet. No signature is shorter. */
const MIN_BODY_BYTES = 38;

/** UTF-8 text often reads as a packet header, but is not followed by a version byte. */
function hasVersion({ body }: Packet): boolean {
  const [version = 0] = body;
  return version >= 3 && version <= 6 && body.length >= MIN_BODY_BYTES;
}

/** One stray byte ends the walk, so a key behind it has to be recognised by its shape. */
function keysAnywhereAfter(bytes: Uint8Array, start: number): Packet[] {
  const found: Packet[] = [];
  for (let offset = start; offset < bytes.length; offset++) {
    if (!KEY_HEADERS.has(bytes[offset] ?? 0)) continue;
    const packet = packetAt(bytes, offset);
    if (packet && isKeyPacket(packet)) found.push(packet);
  }
  return found;
}

const KEY_TAGS: number[] = [Tag.publicKey, ...SECRET];
/** As OpenPGP programs write them: no key needs a four-byte length. */
const KEY_HEADERS = new Set(
  KEY_TAGS.flatMap((tag) => [0xc0 | tag, ...[0, 1].map((size) => 0x80 | (tag << 2) | size)]),
);
const INTEGER_ALGORITHMS = [1, 2, 3, 16, 17];
const CURVE_ALGORITHMS = [18, 19, 22];
const RAW_KEY_BYTES: Record<number, number> = { 25: 32, 26: 56, 27: 32, 28: 57 };

/** Checks enough of the fields that text and random bytes as good as never match. */
function isKeyPacket({ tag, body }: Packet): boolean {
  const [version, , , , , algorithm = 0] = body;
  if (!KEY_TAGS.includes(tag)) return false;
  if (version === 5 || version === 6) {
    const materialBytes = readNumber(body, 6, 4);
    return materialBytes >= 32 && materialBytes < 8192;
  }
  if (version !== 4) return false;
  if (CURVE_ALGORITHMS.includes(algorithm)) {
    const [oidBytes = 0, oidStart] = body.subarray(6);
    return oidBytes <= 10 && (oidStart === 0x2a || oidStart === 0x2b);
  }
  if (INTEGER_ALGORITHMS.includes(algorithm)) {
    const bits = readNumber(body, 6, 2);
    return bits >= 1024 && bits <= 16_384 && bits % 256 === 0;
  }
  const keyBytes = RAW_KEY_BYTES[algorithm];
  if (keyBytes === undefined) return false;
  const protection = body[6 + keyBytes];
  return tag === Tag.publicKey
    ? body.length === 6 + keyBytes
    : protection === 0 || protection === 253 || protection === 254;
}

function hasSecretArmor(bytes: Uint8Array): boolean {
  // Dropping zero bytes finds UTF-16 armour too.
  return SECRET_ARMOR.test(new TextDecoder().decode(bytes.filter((byte) => byte !== 0)));
}
