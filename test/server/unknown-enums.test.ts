import { create, fromJson, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { describe, expect, test } from "vitest";
import { LogService } from "../../gen/densys/v1/log_pb.js";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../gen/grpc/reflection/v1/reflection_pb.js";
import { Identity, PhonebookService } from "../../src/client/index.js";
import { rawCall, WAYS } from "../support/raw-call.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";

const server = useServer();
const { provision, batchGet } = PhonebookService.method;

/** Each enum field at any depth, and how to make a request with a value in it. */
function enumsOf(schema) {
  return schema.fields.flatMap((field) => {
    const wrap = (value) => ({ [field.jsonName]: field.fieldKind === "list" ? [value] : value });
    if (field.enum) return [{ field, holding: wrap }];
    return (field.message ? enumsOf(field.message) : []).map((inner) => ({
      field: inner.field,
      holding: (value) => wrap(inner.holding(value)),
    }));
  });
}

const ENUMS = [PhonebookService, LogService, Health, ServerReflection]
  .flatMap(({ methods }) => methods)
  .flatMap((method) => enumsOf(method.input).map((found) => ({ method, ...found })));

function expectRefusal({ method, field }, { code, message, body }) {
  // In a batch, the one lookup is refused.
  expect(code, method.name).toBe(method === batchGet ? "OK" : "InvalidArgument");
  for (const word of [field.name, ...field.enum.values.slice(1).map(({ name }) => name)])
    expect(method === batchGet ? body : message, method.name).toContain(word);
}

const provisioning = (scheme) => ({
  name: uniqueName(),
  key: Buffer.from(Identity.generate().publicKey.key).toString("base64"),
  inviteToken: INVITE,
  scheme,
});

describe.each(WAYS)("$protocol over HTTP/$version $query", (way) => {
  test("an unknown value is refused in every enum of every request", async () => {
    expect(ENUMS.length).toBeGreaterThanOrEqual(7);
    for (const found of ENUMS) {
      const { method, field, holding } = found;
      const request = (value) => ({ name: "a", signature: {}, ...holding(value) });
      for (const value of ["eddsa-blake2b", field.enum.values[1].name.toLowerCase(), "", 99]) {
        const json = JSON.stringify(request(value));
        expectRefusal(found, await rawCall(server.url, way, method, json));
      }
      const message = fromJson(method.input, request(99), { ignoreUnknownFields: true });
      const bytes = toBinary(method.input, create(method.input, message));
      expectRefusal(found, await rawCall(server.url, way, method, bytes, { format: "proto" }));
    }
  });

  test("a binary value is not cut to 32 bits, nor read from another wire type", async () => {
    const send = (method, writer) =>
      rawCall(server.url, way, method, writer.finish(), { format: "proto" });
    const sendScheme = (type, bytes) => {
      const start = toBinary(provision.input, fromJson(provision.input, provisioning(null)));
      return send(provision, new BinaryWriter().raw(start).tag(3, type).raw(bytes));
    };
    const varint = (value) => new BinaryWriter().uint64(value).finish();
    const scheme = ENUMS.find(({ method }) => method === provision);
    for (const value of [2n ** 32n, 2n ** 32n + 2n, 2n ** 35n, 2n ** 63n + 1n])
      expectRefusal(scheme, await sendScheme(WireType.Varint, varint(value)));
    expectRefusal(scheme, await sendScheme(WireType.LengthDelimited, varint(0)));
    const padded = Uint8Array.of(0x82, 0x80, 0x80, 0x80, 0x80, 0);
    expect((await sendScheme(WireType.Varint, padded)).code).toBe("OK");

    const lookup = new BinaryWriter().tag(2, WireType.Varint).uint64(2n ** 32n + 1n);
    const batch = new BinaryWriter().tag(1, WireType.LengthDelimited).bytes(lookup.finish());
    const file = ENUMS.find(({ method }) => method === batchGet);
    expectRefusal(file, await send(batchGet, batch));
  });

  test("however the JSON is written, and nothing is registered", async () => {
    const request = provisioning("eddsa-blake2b");
    const json = JSON.stringify(request);
    for (const written of [
      `\ufeff${json}`,
      json.replace('"scheme"', '"sch\\u0065me"'),
      json.replace("{", `{"deep":${"[".repeat(30_000)}${"]".repeat(30_000)},`),
    ]) {
      expect((await rawCall(server.url, way, provision, written)).code).toBe("InvalidArgument");
    }
    expect((await server.fetch(`/${request.name}/key`)).status).toBe(404);
  });

  test.each([
    ["SCHEME_EDDSA_BLAKE2B", "SCHEME_EDDSA_BLAKE2B"],
    [2, "SCHEME_EDDSA_BLAKE2B"],
    ["SCHEME_UNSPECIFIED", "SCHEME_ED25519"],
    [null, "SCHEME_ED25519"],
  ])("%s is taken, and unknown fields are passed over", async (scheme, stored) => {
    const json = JSON.stringify({ ...provisioning(scheme), later: { scheme: "new" } });
    const { code, body } = await rawCall(server.url, way, provision, json);
    expect([code, body]).toEqual(["OK", expect.stringContaining(stored)]);
  });
});

test("a GET is refused alike", async () => {
  const reads = ENUMS.filter(({ method }) => method.idempotency === 1);
  expect(reads.length).toBeGreaterThan(0);
  for (const found of reads) {
    const message = JSON.stringify({ name: "a", ...found.holding("key") });
    const query = new URLSearchParams({ encoding: "json", message });
    const answer = await server.fetch(
      `/${PhonebookService.typeName}/${found.method.name}?${query}`,
    );
    const body = await answer.text();
    const code = { 200: "OK", 400: "InvalidArgument" }[answer.status];
    expectRefusal(found, { code, message: body, body });
  }
});
