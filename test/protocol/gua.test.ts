import { isIPv6 } from "node:net";
import fc from "fast-check";
import { expect, test } from "vitest";
import { canonicalIpv6 } from "../../src/protocol/base/address.js";
import { checkSource, parseGua } from "../../src/protocol/records/gua.js";
import { concat, hex, utf16 } from "../support/files.js";

const parse = (content) => parseGua(Buffer.from(content));
const groups = fc.array(fc.oneof(fc.constant(0), fc.nat(0xffff)), { minLength: 8, maxLength: 8 });
const style = fc.record({
  upper: fc.boolean(),
  pad: fc.nat(4),
  dotted: fc.boolean(),
  compressFrom: fc.nat(8),
});

function spell(numbers, { upper, pad, dotted, compressFrom }) {
  const words = numbers.map((n) => n.toString(16).padStart(pad, "0"));
  if (dotted)
    words.splice(
      6,
      2,
      numbers
        .slice(6)
        .flatMap((n) => [n >> 8, n & 255])
        .join("."),
    );
  let end = compressFrom;
  while (/^0+$/.test(words[end] ?? "")) end++;
  const spelled =
    end > compressFrom
      ? `${words.slice(0, compressFrom).join(":")}::${words.slice(end).join(":")}`
      : words.join(":");
  return upper ? spelled.toUpperCase() : spelled;
}

test("every spelling of an address is that address, and no other", () => {
  fc.assert(
    fc.property(
      groups,
      style,
      style,
      fc.nat(7),
      fc.uint8Array(),
      (numbers, one, another, index, tail) => {
        const gua = parse(concat(spell(numbers, one), "\n", tail));
        expect(hex(gua.rest)).toBe(hex(concat("\n", tail)));
        checkSource(gua, parse(spell(numbers, another)).address);
        const neighbour = parse(spell(numbers.with(index, numbers[index] ^ 1), another)).address;
        expect(() => checkSource(gua, neighbour)).toThrow(
          `${gua.address}, but the request came from ${neighbour}`,
        );
      },
    ),
    { numRuns: 2000 },
  );
});

test("what counts as an address agrees with Node's own parser", () => {
  const pieces = fc.constantFrom(
    ":",
    ":",
    "::",
    "0",
    "1",
    "ffff",
    "00001",
    "1.2.3.4",
    "1.2.3",
    "256.0.0.1",
    "g",
    "1:2:3:",
  );
  fc.assert(
    fc.property(fc.string({ unit: pieces, maxLength: 9 }), (candidate) => {
      expect(canonicalIpv6(candidate) !== undefined).toBe(isIPv6(candidate));
    }),
    { numRuns: 5000 },
  );
});

test("an IPv4-compatible address is not the IPv4-mapped one", () => {
  expect([parse("::1.2.3.4").address, parse("::FFFF:1.2.3.4").address]).toEqual([
    "::102:304",
    "::ffff:102:304",
  ]);
});

test.each([
  ["fe80::1%eth0", /zone id/],
  ["2001:db8::1/64", /prefix length/],
  ["[::1]", /brackets/],
  ["\ufeff::1", /byte-order mark/],
  [utf16("::1"), /byte-order mark/],
  ["::1\r\n", /carriage return/],
  ["::1 ", /white space/],
  ["192.0.2.1", /IPv4/],
  ["", /not an IPv6 address/],
  ["\n::1", /not an IPv6 address/],
  ["\x1bc", /"\\u001bc"/],
])("%j is refused by name", (content, message) => expect(() => parse(content)).toThrow(message));
