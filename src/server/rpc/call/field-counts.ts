// Counts the values in a protobuf or JSON message without decoding it, so that one which would be
// costly to decode can be charged for or refused first. A malformed message is counted as far as it
// goes, and left for the decoder to refuse.

import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { MAX_BATCH } from "../../../protocol/base/limits.js";

class FieldCounts {
  /** Fields, items and brackets, whether or not the schema knows them. */
  values = 0;
  /** The items of each list or map field, summed over the whole message. */
  readonly lists = new Map<DescField, { items: number }>();
  /** The offsets of binary enum values that are no varint, or have more than 32 bits. */
  readonly misreadEnums: number[] = [];

  /** Returns false once the list is too long. It will be refused, so its items can be skipped. */
  addItems(field: DescField, items: number): boolean {
    const list = this.lists.get(field) ?? { items: 0 };
    if (list.items === 0) this.lists.set(field, list);
    list.items += items;
    return list.items <= MAX_BATCH;
  }
}

const isList = ({ fieldKind }: DescField): boolean => fieldKind === "list" || fieldKind === "map";

export function countBinary(schema: DescMessage, bytes: Uint8Array): FieldCounts {
  const counts = new FieldCounts();
  const reader = new BinaryReader(bytes);

  const skip = (wireType: WireType): void => {
    if (wireType === WireType.Varint) while ((bytes[reader.pos++] ?? 0) & 0x80);
    else reader.pos = (FIXED_BYTES[wireType] ?? reader.uint32()) + reader.pos;
  };

  const countPacked = (field: DescField): void => {
    const end = Math.min(reader.uint32() + reader.pos, bytes.length);
    for (; reader.pos < end; counts.values++) {
      skip(wireTypeOf(field));
      counts.addItems(field, 1);
    }
  };

  const countMessage = ({ fields }: DescMessage, end: number): void => {
    for (let groups = 0; reader.pos < end || groups > 0; counts.values++) {
      const tag = reader.uint32();
      const sent: WireType = tag & 7;
      const field = groups > 0 ? undefined : numbered(fields, tag >>> 3);
      if (!field) {
        if (sent === WireType.StartGroup) groups++;
        else if (sent === WireType.EndGroup) groups--;
        else skip(sent);
        continue;
      }
      // The decoder reads a known field as the schema says, whatever wire type its tag names.
      const wireType = wireTypeOf(field);
      if (isList(field) && sent === WireType.LengthDelimited && wireType !== sent) {
        countPacked(field);
        continue;
      }
      const fits = !isList(field) || counts.addItems(field, 1);
      const start = reader.pos;
      if (!fits || !field.message || field.fieldKind === "map") skip(wireType);
      else countMessage(field.message, reader.uint32() + reader.pos);
      if (field.fieldKind === "enum" && (sent !== wireType || isWide(bytes, start, reader.pos)))
        counts.misreadEnums.push(start);
    }
  };

  try {
    countMessage(schema, bytes.length);
  } catch {
    // Malformed. The decoder will fail at the same place, and say why.
  }
  return counts;
}

const FIXED_BYTES: Partial<Record<WireType, number>> = { [WireType.Bit32]: 4, [WireType.Bit64]: 8 };

/** Whether a varint has more than 32 bits. Its fifth byte holds bits 28 to 34. */
function isWide(bytes: Uint8Array, start: number, end: number): boolean {
  for (let at = start + 4; at < end; at++)
    if ((bytes[at] ?? 0) & (at === start + 4 ? 0x70 : 0x7f)) return true;
  return false;
}

function numbered(fields: DescField[], number: number): DescField | undefined {
  for (const field of fields) if (field.number === number) return field;
  return undefined;
}

function wireTypeOf(field: DescField): WireType {
  if (field.message || field.fieldKind === "map") return WireType.LengthDelimited;
  switch (field.scalar) {
    case ScalarType.STRING:
    case ScalarType.BYTES:
      return WireType.LengthDelimited;
    case ScalarType.FLOAT:
    case ScalarType.FIXED32:
    case ScalarType.SFIXED32:
      return WireType.Bit32;
    case ScalarType.DOUBLE:
    case ScalarType.FIXED64:
    case ScalarType.SFIXED64:
      return WireType.Bit64;
    default:
      return WireType.Varint;
  }
}

const [QUOTE, BACKSLASH, COMMA, OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY] =
  Buffer.from('"\\,{}[]');

export function countJson(schema: DescMessage, bytes: Uint8Array): FieldCounts {
  const counts = new FieldCounts();
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  // The stack of open objects and arrays that the schema describes, and how deep we are in others.
  const known: (DescMessage | DescField)[] = [];
  let unknown = 0;
  let inside: DescMessage | DescField | undefined;
  let fits = true;
  let [keyStart, keyEnd] = [0, 0];

  const opened = (): DescMessage | DescField | undefined => {
    if (!inside) return schema;
    if (inside.kind === "field") return fits ? inside.message : undefined;
    const field = named(inside.fields, text.toString("latin1", keyStart, keyEnd));
    return field && isList(field) ? field : field?.message;
  };

  for (let at = 0; at < text.length; at++) {
    const byte = text[at];
    if (byte === QUOTE) {
      keyStart = at + 1;
      for (at++; at < text.length && text[at] !== QUOTE; at++) if (text[at] === BACKSLASH) at++;
      keyEnd = at;
    } else if (byte === COMMA) {
      counts.values++;
      if (unknown === 0 && inside?.kind === "field") fits = counts.addItems(inside, 1);
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      counts.values++;
      const child = unknown === 0 ? opened() : undefined;
      if (child) known.push(child);
      else unknown++;
      inside = child ?? inside;
      // A list has one item more than it has commas, or none.
      if (child?.kind === "field") fits = counts.addItems(child, 1);
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
      if (unknown > 0) unknown--;
      else if (known.pop()) inside = known.at(-1);
    }
  }
  return counts;
}

function named(fields: DescField[], key: string): DescField | undefined {
  const name = key.replace(/\\u([0-9a-f]{4})/gi, (_escape, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return fields.find((field) => field.jsonName === name || field.name === name);
}
