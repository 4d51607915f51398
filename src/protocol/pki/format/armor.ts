import { base64 } from "@scure/base";
import { DensysError } from "../../base/errors.js";
import { decodeText } from "../../base/text.js";
import { startsWithKey } from "./layout.js";

const BEGIN = /-----BEGIN PGP (?:PUBLIC|PRIVATE|SECRET) KEY BLOCK-----/;
/** How sq armours a revocation certificate. */
const BEGIN_SIGNATURE = "-----BEGIN PGP SIGNATURE-----";
const END = "-----END PGP";

/**
 * The binary form of an OpenPGP key file: itself, or the content of its armour blocks.
 * OpenPGP.js stops at the first block, which would hide a second key or a secret one.
 */
export function dearmor(file: Uint8Array): Uint8Array {
  if (startsWithKey(file)) return file;
  const text = decodeText(file);
  const blocks = text.split(BEGIN.test(text) ? BEGIN : BEGIN_SIGNATURE).slice(1);
  if (blocks.length === 0) return file;
  return Uint8Array.from(blocks.flatMap((block) => [...decodeBlock(block)]));
}

function decodeBlock(block: string): Uint8Array {
  const end = block.indexOf(END);
  // Header lines have a colon. The checksum line starts with "=" and is to be ignored (RFC 9580).
  const data = block
    .slice(0, end)
    .split("\n")
    .map((line) => line.trim())
    .filter((line) => !line.includes(":") && !/^=\S{4}$/.test(line));
  try {
    if (end >= 0) return base64.decode(data.join(""));
  } catch {
    // Reported below, together with a missing end line.
  }
  throw new DensysError(
    "invalid_content",
    "the OpenPGP armour is damaged or cut off; export the key again",
  );
}
