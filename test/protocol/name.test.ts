import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  dnsKeyOf,
  hostLabelsOf,
  isDerivedLabel,
  nameFromLabels,
} from "../../src/protocol/names/host-name.js";
import { foldName, tryFoldName } from "../../src/protocol/names/name.js";
import { ASSIGNED } from "../../src/protocol/names/unicode/tables.js";

const UNASSIGNED = new RegExp(`[^${ASSIGNED}]`, "u");

const tricky = fc.constantFrom(
  ..."aAßẞσςΣİıǅﬁ㎒ᾳᾼÅÅ \u00a0\u3000\u1680\u0301\u0345\u0323\u200d\u00ad\ufe0f.。‥각-😀שא",
);
const anyText = fc.string({
  unit: fc.oneof(
    tricky,
    fc.string({ unit: "grapheme", maxLength: 1 }),
    fc.string({ unit: "binary", maxLength: 1 }),
  ),
  maxLength: 12,
});

describe("folding", () => {
  test.each([
    ["funштraße", "funштrasse"],
    ["FUNШтraße", "funштrasse"],
    ["FUNШТRASSE", "funштrasse"],
    ["Þrændalo\u0308g", "þrændalög"],
    ["  Ada \u3000 Lovelace ", "ada lovelace"],
    ["ＡＬＩＣＥ", "alice"],
    ["al\u00adi\u200dce", "alice"],
    ["a/b%c+d@e", "a/b%c+d@e"],
    ["ὈΔΥΣΣΕΎΣ", "ὀδυσσεύσ"],
    ["❤️", "❤"],
    ["...", "..."],
    ["a\u0378", "a\u0378"],
    // The unassigned character sends every Node down the path of one that lacks Unicode 17.
    ["\u0378\u{16d63}\u{16d68}", "\u0378\u{16d6a}"],
    ["\u0378\ua7f1\u{1ccd7}", "\u0378sb"],
    ["\u0378a\u1acf\u0346\u1add\u0323", "\u0378a\u1add\u0323\u1acf\u0346"],
    ["x".repeat(255), "x".repeat(255)],
  ])("%s folds to %s", (name, folded) => expect(foldName(name)).toBe(folded));

  test.each([
    ["", /empty/],
    ["   ", /empty/],
    ["\u3164", /empty/],
    [".", /folds to "\."/],
    ["‥", /folds to "\.\."/],
    [" .. ", /folds to "\.\."/],
    ["a\nb", /control character U\+000A/],
    ["a\0", /control character U\+0000/],
    ["a\u0085", /control character U\+0085/],
    ["a\u2028b", /control character U\+2028/],
    ["a\u202eb", /bidi control character U\+202E/],
    ["a\u200f", /bidi control/],
    ["a\ud800", /lone surrogate U\+D800/],
    ["a\uffff", /unassigned/],
    ["x".repeat(256), /256 bytes of UTF-8;/],
    ["é".repeat(128), /256 bytes/],
    ["ﷺ".repeat(8), /once folded/],
  ])("%j is refused", (name, message) => expect(() => foldName(name)).toThrow(message));

  test("a folded name folds to itself", () => {
    fc.assert(
      fc.property(anyText, (name) => {
        const folded = tryFoldName(name);
        fc.pre(folded !== undefined);
        expect(foldName(folded)).toBe(folded);
      }),
      { numRuns: 3000 },
    );
  });

  test("normal forms, surrounding spaces and ASCII case make no difference", () => {
    fc.assert(
      fc.property(anyText, (name) => {
        const variants = [
          name.normalize("NFC"),
          name.normalize("NFD"),
          ` ${name} `,
          name.replace(/[a-z]/g, (c) => c.toUpperCase()),
        ];
        for (const variant of variants) expect(tryFoldName(variant)).toBe(tryFoldName(name));
      }),
      { numRuns: 3000 },
    );
  });

  test("a character changes exactly when ICU says that NFKC_Casefold changes it", () => {
    const wrong = [];
    for (let point = 0x21; point < 0x20000; point++) {
      const character = String.fromCodePoint(point);
      if (/[\p{Cn}\p{Cc}\p{Cs}\p{Z}\p{Bidi_Control}]/u.test(character)) continue;
      if (UNASSIGNED.test(character)) continue;
      const folded = tryFoldName(`0${character}0`);
      const changes = /\p{Changes_When_NFKC_Casefolded}/u.test(character);
      if (changes === (folded === `0${character}0`)) wrong.push(point);
    }
    expect(wrong).toEqual([]);
  });
});

describe("host names", () => {
  const labelsOf = (name) => hostLabelsOf(foldName(name));

  test.each([
    ["Alice", "alice"],
    ["printer.home", "printer.home"],
    ["bücher", "xn--bcher-kva"],
    ["straße", "strasse"],
  ])("%s is %s", (name, labels) => expect(labelsOf(name)).toBe(labels));

  test.each([
    "a b",
    "a@b.c",
    "_dmarc",
    "-a",
    "a..b",
    "a.",
    "x".repeat(64),
    "xn--bcher-kva",
    "a。b",
    "aש",
  ])("%s gets a derived label", (name) => expect(isDerivedLabel(labelsOf(name))).toBe(true));

  test("a derived label is stable, and no other name can claim it", () => {
    const label = "n-zbuhucfklvxnebcdfd5gu2l2xduw3q2c";
    expect(labelsOf("a b")).toBe(label);
    expect(labelsOf(label)).not.toBe(label);
    expect(nameFromLabels(label)).toBeUndefined();
    expect(dnsKeyOf(foldName("a b"))).toBe(label);
  });

  test("labels lead back to their name", () => {
    fc.assert(
      fc.property(anyText, (spelling) => {
        const name = tryFoldName(spelling);
        fc.pre(name !== undefined);
        const labels = hostLabelsOf(name);
        expect(nameFromLabels(labels)).toBe(isDerivedLabel(labels) ? undefined : name);
      }),
      { numRuns: 2000 },
    );
  });
});
