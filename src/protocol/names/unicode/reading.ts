// Text that Unicode can encode in two ways which neither folding nor the confusables join. Most
// are among the sequences that the standard tells writers not to emit. Stored skeletons depend on
// these lists, so a change needs a migration that clears `plain_skeleton` and `skeletons`.

import { normalize } from "./normalize.js";

/** Each word is one letter, then the other way to write it. */
const LETTERS = [
  // Malayalam's chillus and dot reph, and Bengali's khanda ta. Folding drops the joiner after them.
  "ൺണ് ൻന് ർര് ൽല് ൾള് ൿക് ൔമ് ൕയ് ൖഴ് ൎര് ৎত্",
  // Vowels that are drawn as two others.
  "ऊउु ऑअाॅ ॲअॅ ॳअऺ ॴअाऺ ॵअॏ ॶअॖ ॷअॗ ऻाऺ ॉाॅ ॊाॆ ोाे ौाै",
  "ૉાૅ ોાે ૌાૈ ଐଏୗ ଔଓୗ ీిౕ ేెౕ ోొౕ ಊಉಾ ೠಋಾ",
  "ආඅා ඇඅැ ඈඅෑ ඌඋෟ ඎඍෘ ඐඏෟ ඒඑ් ඓඑෙ ඖඔෟ",
  // Deprecated letters.
  "ឣអ ឤអា \u0673\u0627\u065f",
].flatMap((line) => line.split(" "));

const SPELLED_OUT = new Map(LETTERS.map((word) => [word.charAt(0), word.slice(1)]));
const LETTER = new RegExp(`[${[...SPELLED_OUT.keys()].join("")}]`, "g");

const SEQUENCES: [RegExp, string][] = [
  // A dot above takes the place of the letter's own. İ folds to i and such a dot.
  [/ı(?=\p{M}*\u0307)/gu, "i"],
  [/ȷ(?=\p{M}*\u0307)/gu, "j"],
  [/(?<=\p{Soft_Dotted}\p{M}*)\u0307/gu, ""],
  // Malayalam: the other old chillu r, "nta" written with a chillu, and the old sign for "au".
  [/\u0d31\u0d4d\u200d/g, "\u0d30\u0d4d"],
  [/\u0d4d{2}/g, "\u0d4d"],
  [/\u0d46\u0d57/g, "\u0d57"],
  // Devanagari: a half consonant that a stem makes whole, and the eyelash ra.
  [/\u094d\u093e/g, ""],
  [/\u0930\u093c\u094d/g, "\u0930\u094d"],
  // Tamil's shri.
  [/\u0bb8(?=\u0bcd\u0bb0\u0bc0)/g, "\u0bb6"],
  // Khmer's da and ta have one subscript form.
  [/\u17d2\u178a/g, "\u17d2\u178f"],
  // Thai and Lao: a tone mark before or after the ring of "am".
  [/(\u0e4d|\u0ecd)([\u0e48-\u0e4b]|[\u0ec8-\u0ecb])/g, "$2$1"],
];

/** One encoding, decomposed, for all that read the same. ASCII stays as it is. */
export function readingOf(text: string): string {
  return SEQUENCES.reduce(
    (reading, [sequence, plain]) => reading.replace(sequence, plain),
    normalize(text, "NFD").replace(LETTER, (letter) => SPELLED_OUT.get(letter) as string),
  );
}
