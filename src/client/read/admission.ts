import { type DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { Claim } from "../claims/claim.js";
import type { History } from "../claims/history.js";
import { noLog, TrustError } from "../claims/trust-error.js";
import { agrees, couldFollow } from "../log/compare.js";
import type { LogOptions, Verdict } from "../log/log.js";
import type { Pin } from "../state/pin.js";

// Which answers are let through although they are not logged.

/** `pin` is one that the claim follows from. A confirmed fingerprint needs no other support. */
export async function admitClaim(
  options: LogOptions,
  { logged, obstacle, proof }: Verdict,
  history: History,
  claim: Claim,
  basis: { pin?: Pin; isConfirmed?: boolean },
): Promise<void> {
  if (logged) return;
  if (options.requireLog) throw obstacle ?? noLog(claim.name);
  if (!obstacle || basis.isConfirmed) return;
  if (!(await couldFollow(history, claim, proof?.latest?.record, basis.pin))) {
    const message = `the server's answer for ${quote(claim.name)} is not what its log has, and no signature shows it to be newer; do not use it, and try again later`;
    throw new TrustError(claim.name, "contradicts_log", message);
  }
  if (!basis.pin && !options.allowUnlogged) throw obstacle;
}

/** What to throw for the server's word that there is no such name, or no `pki` file. */
export function judgeAbsence(
  options: LogOptions,
  { logged, obstacle, proof }: Verdict,
  name: string,
  absence: DensysError,
  pin: Pin | undefined,
): DensysError {
  if (logged) return absence;
  const record = proof?.latest?.record;
  const isFile = hasReason(absence, "file_not_found");
  const seen = pin?.files.pki;
  const isKnownDeleted = record?.state && seen?.digest === null && seen.seenAt > record.revision;
  const isAllowed =
    options.allowUnlogged || (isFile && pin && (agrees(absence, record) || isKnownDeleted));
  if (!options.requireLog && (!obstacle || isAllowed)) return absence;
  if (!proof || proof.flaw) return obstacle ?? noLog(name);
  const what = isFile ? `${quote(name)} has no pki file` : `there is no name ${quote(name)}`;
  const message = `the server says that ${what}, but its log has one; unless it has only just gone, it is being withheld; try again later`;
  return new TrustError(name, "withheld", message);
}
