// protobuf-es reads some unknown enum values as known ones. Told to pass over unknown JSON fields,
// it leaves a field at its default if it does not know the value's name. In binary it keeps only a
// number's low 32 bits, and takes any wire type for a number. So we first replace such a value with
// a number that no enum has, which ../methods/requests.ts refuses.

import type { DescEnum, DescField, DescMessage } from "@bufbuild/protobuf";
import { DensysError } from "../../../protocol/base/errors.js";
import { countBinary } from "./field-counts.js";

const UNKNOWN = -1;
const decoder = new TextDecoder();
const ENUM_FIELDS = new Map<DescMessage, DescField[]>();

/** Returns the same bytes if there is nothing to replace, or if they cannot be parsed. */
export function markUnknownEnums(
  schema: DescMessage,
  format: "binary" | "json",
  bytes: Uint8Array,
): Uint8Array {
  if (enumFieldsOf(schema).length === 0) return bytes;
  return (format === "json" ? markJson : markBinary)(schema, bytes);
}

function markBinary(schema: DescMessage, bytes: Uint8Array): Uint8Array {
  const { misreadEnums } = countBinary(schema, bytes);
  if (misreadEnums.length === 0) return bytes;
  const marked = Uint8Array.from(bytes);
  // This keeps every length, and no enum has a number whose low seven bits are all set.
  for (const at of misreadEnums) marked[at] = (marked[at] as number) | 0x7f;
  return marked;
}

function markJson(schema: DescMessage, bytes: Uint8Array): Uint8Array {
  let json: unknown;
  try {
    json = JSON.parse(decoder.decode(bytes));
  } catch {
    return bytes;
  }
  if (!markMessage(schema, json)) return bytes;
  try {
    return Buffer.from(JSON.stringify(json));
  } catch {
    throw new DensysError("malformed_request", "the request is nested too deeply");
  }
}

/** The fields that hold an enum, at any depth. No request's schema contains itself. */
function enumFieldsOf(schema: DescMessage): DescField[] {
  let fields = ENUM_FIELDS.get(schema);
  if (!fields) {
    fields = schema.fields.filter(
      (field) => field.enum || (field.message && enumFieldsOf(field.message).length > 0),
    );
    ENUM_FIELDS.set(schema, fields);
  }
  return fields;
}

type Container = Record<string, unknown>;
const isContainer = (json: unknown): json is Container => typeof json === "object" && json !== null;

/** Returns whether it replaced anything, as does `markValue`. */
function markMessage(schema: DescMessage, json: unknown): boolean {
  if (!isContainer(json)) return false;
  let marked = false;
  for (const field of enumFieldsOf(schema)) {
    const { name, jsonName, fieldKind } = field;
    for (const key of name === jsonName ? [name] : [name, jsonName]) {
      const value = json[key];
      if (fieldKind !== "list" && fieldKind !== "map") {
        marked = markValue(field, json, key) || marked;
      } else if (isContainer(value)) {
        for (const item of Object.keys(value)) marked = markValue(field, value, item) || marked;
      }
    }
  }
  return marked;
}

function markValue(field: DescField, parent: Container, key: string): boolean {
  const value = parent[key];
  if (field.message) return markMessage(field.message, value);
  const { values } = field.enum as DescEnum;
  if (typeof value !== "string" || values.some(({ name }) => name === value)) return false;
  parent[key] = UNKNOWN;
  return true;
}
