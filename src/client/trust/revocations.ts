import { fromHex, toHex } from "../../protocol/bytes.js";
import { revocationOf } from "../openpgp-key.js";
import type { Claim } from "../record.js";
import type { Pin } from "./pins.js";

// A revocation that is served beside a `pki` file is not in the log, so pins remember it.

/** The claim, with the pin's revocation if that revokes its OpenPGP key. */
export function withRevocation(claim: Claim, pin: Pin | undefined): Claim {
  const { pki } = claim.files;
  if (!pki || pki.revocation || !pin?.revocation) return claim;
  const revocation = revocationOf(claim.owner.key, pki.content, fromHex(pin.revocation));
  return revocation ? { ...claim, files: { ...claim.files, pki: { ...pki, revocation } } } : claim;
}

export function keepRevocation(pin: Pin, claim: Claim): Pin {
  const revocation = claim.files.pki?.revocation;
  return revocation ? { ...pin, revocation: toHex(revocation) } : pin;
}
