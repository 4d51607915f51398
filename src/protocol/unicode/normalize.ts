// Supported Nodes know Unicode 15 to 17, and leave a character that they do not know as it is.
// These are the later characters that normalization moves or replaces.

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

/** `String.normalize`, with the result of Unicode 17 on an older Node too. */
export function normalize(text: string, form: "NFC" | "NFD" | "NFKC" | "NFKD"): string {
  if (!/\p{Cn}/u.test(text)) return text.normalize(form);
  let known = form.includes("K") ? text.replace(RECENT_VARIANTS, plainLetterOf) : text;
  for (const [standIn, marks] of RECENT_MARKS) known = known.replace(marks, standIn);
  // Marks of one class keep their order, so each goes back to the next stand-in.
  return RECENT_MARKS.reduce((result, [standIn, marks]) => {
    const originals = [...(text.match(marks) ?? [])];
    return result.replaceAll(standIn, () => originals.shift() ?? standIn);
  }, known.normalize(form));
}

function plainLetterOf(variant: string): string {
  if (variant === "\ua7f1") return "S";
  return OUTLINED.charAt((variant.codePointAt(0) as number) - FIRST_OUTLINED);
}
