// Writes src/protocol/names/unicode/tables.ts from CLDR and from this Node's own Unicode data.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import unhomoglyph from "unhomoglyph";

const UNICODE = "17.0";
const LOCALES = "node_modules/cldr-misc-full/main";
const MIXED_SCRIPTS = {
  Jpan: ["Hira", "Kana", "Hani"],
  Kore: ["Hang"],
  Hans: ["Hani"],
  Hant: ["Hani"],
};
/** Vowel signs, which CLDR lists for the other languages of India but not for this one. */
const UNLISTED = { ml: "ാിീുൂൃെേൈൊോ" };

if (process.versions.unicode !== UNICODE)
  throw new Error(`run this on a Node with Unicode ${UNICODE}`);

const skeleton = (text) => unhomoglyph(text.normalize("NFD")).normalize("NFD");

/** The letters that look like another of them, in either case. */
function confusable(letters) {
  const byShape = new Map();
  for (const letter of letters) {
    for (const shape of [letter, letter.toUpperCase()].map(skeleton))
      byShape.set(shape, (byShape.get(shape) ?? new Set()).add(letter));
  }
  const groups = [...byShape.values()].filter((group) => group.size > 1);
  return [...new Set(groups.flatMap((group) => [...group]))].sort();
}

function alphabetsOf(locale) {
  const { main } = JSON.parse(readFileSync(`${LOCALES}/${locale}/characters.json`, "utf8"));
  const exemplars = main[locale].characters.exemplarCharacters + (UNLISTED[locale] ?? "");
  const letters = exemplars.toLowerCase().match(/[\p{L}\p{M}]/gu) ?? [];
  const { script } = new Intl.Locale(locale).maximize();
  return (MIXED_SCRIPTS[script] ?? (script ? [script] : [])).map((code) => {
    const inScript = new RegExp(`\\p{Script=${code}}`, "u");
    return confusable(letters.filter((letter) => inScript.test(letter)));
  });
}

function assignedRanges() {
  const isAssigned = (point) => point <= 0x10ffff && /\P{Cn}/u.test(String.fromCodePoint(point));
  const ranges = [];
  for (let point = 0; point <= 0x10ffff; point++) {
    if (!isAssigned(point)) continue;
    const first = point;
    while (isAssigned(point + 1)) point++;
    ranges.push(`\\u{${first.toString(16)}}-\\u{${point.toString(16)}}`);
  }
  return ranges.join("");
}

const all = [
  ...new Set(
    readdirSync(LOCALES)
      .flatMap(alphabetsOf)
      .map((letters) => letters.join("")),
  ),
];
const isWithin = (small, large) => small !== large && [...small].every((c) => large.includes(c));
const alphabets = all.filter((one) => !all.some((other) => isWithin(one, other))).sort();

writeFileSync(
  "src/protocol/names/unicode/tables.ts",
  `// Written by write-tables.mjs from data of Unicode, Inc. (Unicode License v3). Do not edit.

/** Of each alphabet in CLDR, the letters of one script that look like another of its letters. */
export const ALPHABETS: readonly string[] = [
${alphabets.map((letters) => `  "${letters}",\n`).join("")}];

/** The code points of Unicode ${UNICODE}, as the inside of a character class. */
export const ASSIGNED: string =
  ${JSON.stringify(assignedRanges())};
`,
);
