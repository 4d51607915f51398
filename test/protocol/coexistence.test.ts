import { expect, test } from "vitest";
import { mayCoexist } from "../../src/protocol/names/coexistence.js";
import { hashesOf, skeletonsOf } from "../../src/protocol/names/look-alike.js";

function verdict(a, b) {
  const theirs = hashesOf(skeletonsOf(b));
  if (!hashesOf(skeletonsOf(a)).some((hash) => theirs.includes(hash))) return "unrelated";
  return mayCoexist(a, b) ? "warned" : "refused";
}

const PAIRS = {
  warned: [
    ["modem", "modern"],
    ["דן", "דו"],
    ["علي", "على"],
    ["پر", "ثر"],
    ["ดี", "ตี"],
    ["сут", "сүт"],
    ["土田", "士田"],
    ["şık", "şik"],
    ["İş", "ış"],
    ["Hämel", "Härnel"],
    ["കര", "കറ"],
    ["🌒", "🌙"],
    ["luna🌒", "Luna🌙"],
  ],
  refused: [
    ["apple", "аpple"],
    ["kir", "kır"],
    ["café", "cаfé"],
    ["fé", "ſé"],
    ["カ", "力"],
    ["へ", "ヘ"],
    ["דו", "דl"],
    ["Зал", "3ал"],
    ["🌙", "☽"],
    ["a+", "a➕"],
    ["عل\u064a", "عل\u06cc"],
    ["عل\u0649", "عل\u06cc"],
    ["\u0643تاب", "\u06a9تاب"],
    ["نام\u0647", "نام\u06c1"],
    ["דן сут", "דו сүт"],
    ["ışık", "Işık"],
    ["ipek", "İpek"],
    ["IPEK", "İPEK"],
    ["işçi", "İşçi"],
    ["işçi", "ı\u0307şçi"],
    ["ipek", "і\u0307pek"],
    ["jan", "ȷ\u0307an"],
    ["į", "į\u0307"],
    ["പ്രവീൺ", "പ്രവീണ്\u200d"],
    ["പാൽ", "പാല്\u200d"],
    ["അവൾ", "അവള്\u200d"],
    ["അവർ", "അവറ്\u200d"],
    ["എന്റെ", "എൻ്റെ"],
    ["সৎ", "সত্\u200d"],
    ["ஸ்ரீ", "ஶ்ரீ"],
    ["ओम", "अ\u094bम"],
    ["आम", "अ\u093eम"],
    ["แม", "เเม"],
    ["น\u0e49\u0e33", "น\u0e4d\u0e49\u0e32"],
    ["ආ", "අ\u0dcf"],
    ["\u0626", "\u0649\u0654"],
  ],
  unrelated: [
    ["zona", "żona"],
    ["ile", "île"],
  ],
};

test.each(Object.entries(PAIRS).flatMap(([kind, pairs]) => pairs.map((pair) => [...pair, kind])))(
  "%s and %s are %s",
  (a, b, expected) => expect([verdict(a, b), verdict(b, a)]).toEqual([expected, expected]),
);

test("an ASCII name reads as it folds, so it needs no plain skeleton stored", () => {
  for (let point = 0x20; point < 0x7f; point++) {
    const { foldedSkeleton, plainSkeleton } = skeletonsOf(`i${String.fromCodePoint(point)}j`);
    expect(plainSkeleton).toBe(foldedSkeleton);
  }
});
