// What a pin keeps beside the keys, because neither a signature nor the log would bring it back: the
// last address, a revocation that was served beside a `pki` file, and which files were once signed.

import { fromHex, toHex } from "../../protocol/base/bytes.js";
import { FILE_NAMES } from "../../protocol/records/files.js";
import { parseGua } from "../../protocol/records/gua.js";
import type { Claim } from "../claims/claim.js";
import { revocationOf } from "../claims/openpgp-key.js";
import { isSameRegistration, type Pin } from "../state/pin.js";

/** The claim, with what the pin that it `reached`, and the one `before`, know beyond it. */
export function withRemembered(claim: Claim, reached: Pin, before: Pin | undefined): Claim {
  const files = { ...claim.files };
  for (const file of FILE_NAMES) {
    const claimed = files[file];
    if (claimed && reached.files[file]?.signedEarlier)
      files[file] = { ...claimed, signedEarlier: true };
  }
  if (files.pki && !files.pki.revocation && before?.revocation) {
    const revocation = revocationOf(claim.owner.key, files.pki.content, fromHex(before.revocation));
    if (revocation) files.pki = { ...files.pki, revocation };
  }
  const { key, counter = 0 } = reached.recovery ?? {};
  const recovery = key ? { key: fromHex(key), counter, pinned: true } : claim.recovery;
  return { ...claim, files, recovery };
}

/** The pin with an accepted claim's revocation and address. */
export function remembering(pin: Pin, claim: Claim): Pin {
  const { pki, gua } = claim.files;
  const next = pki?.revocation ? { ...pin, revocation: toHex(pki.revocation) } : pin;
  const isLatest = isSameRegistration(claim, pin) && claim.revision >= (pin.files.gua?.seenAt ?? 0);
  if (gua === undefined || !isLatest) return next;
  const address = gua ? parseGua(gua.content).address : undefined;
  return address === pin.address ? next : { ...next, address };
}
