// Finds a query's EDNS options (RFC 6891).

export const HEADER_BYTES = 12;
const OPT = 41;
/** After a question's name: its type and class. */
export const QUESTION_BYTES = 4;
/** After a record's name: its type, class, TTL and the length of its data. */
export const RECORD_BYTES = 10;

/** What an OPT record says. */
export interface Edns {
  udpPayloadSize: number;
  version: number;
  flags: number;
  /** It belongs among the additional records, under the root name. */
  isMisplaced: boolean;
}

/**
 * Finds up to two OPT records without decoding anything else. An error must carry one too, or the
 * asker concludes that we lack EDNS (RFC 6891, section 7), so this reads as far as it can.
 */
export function findEdns(packet: Buffer): Edns[] {
  const found: Edns[] = [];
  let offset = HEADER_BYTES;
  for (let left = packet.readUInt16BE(4); left > 0 && offset < packet.length; left--) {
    offset = skipName(packet, offset) + QUESTION_BYTES;
  }
  const firstAdditional = packet.readUInt16BE(6) + packet.readUInt16BE(8);
  const records = firstAdditional + packet.readUInt16BE(10);
  for (let index = 0; index < records && found.length < 2; index++) {
    const fields = skipName(packet, offset);
    if (fields + RECORD_BYTES > packet.length) break;
    if (packet.readUInt16BE(fields) === OPT) {
      found.push({
        udpPayloadSize: packet.readUInt16BE(fields + 2),
        version: packet.readUInt8(fields + 5),
        flags: packet.readUInt16BE(fields + 6),
        isMisplaced: index < firstAdditional || packet[offset] !== 0,
      });
    }
    offset = fields + RECORD_BYTES + packet.readUInt16BE(fields + 8);
  }
  return found;
}

/** A name ends with an empty label, or with a pointer of two bytes. */
function skipName(packet: Buffer, start: number): number {
  let offset = start;
  for (let length = packet[offset]; length; length = packet[offset]) {
    if (length >= 0xc0) return offset + 2;
    offset += 1 + length;
  }
  return offset + 1;
}
