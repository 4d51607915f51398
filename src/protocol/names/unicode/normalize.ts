// unicode/ has the Unicode data that names need, kept here so that every supported Node gives the
// same result.
//
// Supported Nodes know Unicode 15 to 17, and leave a character that they do not know as it is.
// These are the later characters that normalization moves, replaces or composes.

/** Marks of one combining class, each with an old mark of that class that composes with nothing. */
const RECENT_MARKS: [standIn: string, marks: RegExp][] = [
  [
    "\u0346",
    /\u0346|\u0897|[\u1acf-\u1adc]|[\u1ae0-\u1ae5]|[\u1ae7-\u1aea]|[\u{10d69}-\u{10d6d}]|\u{1e5ee}|\u{1e6e3}|\u{1e6e6}|\u{1e6ee}|\u{1e6ef}|\u{1e6f5}/gu,
  ],
  ["\u0347", /\u0347|\u1add|\u1ae6|\u{10efa}|\u{10efb}|\u{1e5ef}/gu],
  ["\u035d", /\u035d|\u1aeb/gu],
  ["\u1714", /\u1714|[\u{113ce}-\u{113d0}]|\u{1612f}/gu],
];

const RECENT_VARIANTS = /[\ua7f1\u{1ccd6}-\u{1ccf9}]/gu;
const FIRST_OUTLINED = 0x1ccd6;
const OUTLINED = "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";

/** A letter and its two parts, in Todhri, Tulu-Tigalari, Gurung Khema and Kirat Rai. */
const RECENT_COMPOSITES = [
  [0x105c9, 0x105d2, 0x307],
  [0x105e4, 0x105da, 0x307],
  [0x11383, 0x11382, 0x113c9],
  [0x11385, 0x11384, 0x113bb],
  [0x1138e, 0x1138b, 0x113c2],
  [0x11391, 0x11390, 0x113c9],
  [0x113c5, 0x113c2, 0x113c2],
  [0x113c7, 0x113c2, 0x113b8],
  [0x113c8, 0x113c2, 0x113c9],
  [0x16121, 0x1611e, 0x1611e],
  [0x16122, 0x1611e, 0x16129],
  [0x16123, 0x1611e, 0x1611f],
  [0x16124, 0x16129, 0x1611f],
  [0x16125, 0x1611e, 0x16120],
  [0x16126, 0x16121, 0x1611f],
  [0x16127, 0x16122, 0x1611f],
  [0x16128, 0x16121, 0x16120],
  [0x16d69, 0x16d63, 0x16d67],
  [0x16d6a, 0x16d69, 0x16d67],
  [0x16d68, 0x16d67, 0x16d67],
].map((points) => ({
  letter: String.fromCodePoint(...points.slice(0, 1)),
  parts: String.fromCodePoint(...points.slice(1)),
}));

/** `String.normalize`, with the result of Unicode 17 on an older Node too. */
export function normalize(text: string, form: "NFC" | "NFD" | "NFKC" | "NFKD"): string {
  if (!/\p{Cn}/u.test(text)) return text.normalize(form);
  let known = form.includes("K") ? text.replace(RECENT_VARIANTS, plainLetterOf) : text;
  for (const { letter, parts } of [...RECENT_COMPOSITES].reverse())
    known = known.replaceAll(letter, parts);
  for (const [standIn, marks] of RECENT_MARKS) known = known.replace(marks, standIn);
  // Marks of one class keep their order, so each goes back to the next stand-in.
  const ordered = RECENT_MARKS.reduce((result, [standIn, marks]) => {
    const originals = [...(text.match(marks) ?? [])];
    return result.replaceAll(standIn, () => originals.shift() ?? standIn);
  }, known.normalize(form));
  if (form.endsWith("D")) return ordered;
  return RECENT_COMPOSITES.reduce(
    (result, { letter, parts }) => result.replaceAll(parts, letter),
    ordered,
  );
}

function plainLetterOf(variant: string): string {
  if (variant === "\ua7f1") return "S";
  return OUTLINED.charAt((variant.codePointAt(0) as number) - FIRST_OUTLINED);
}
