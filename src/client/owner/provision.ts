import { CheckNameResponse_Status as Status } from "../../../gen/densys/v1/phonebook_pb.js";
import { toHex } from "../../protocol/base/bytes.js";
import { type PublicKey, samePublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { printable, quote } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import { fromWire, WIRE_SCHEMES } from "../../protocol/records/wire.js";
import type { Change } from "../../protocol/signing/statement.js";
import type { Claim, ClaimedFile } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";
import { type Connection, sleep } from "../net/connection.js";
import { solveAltcha } from "./captcha.js";

const POLL_MS = 1000;

export interface ProvisionOptions {
  /** The operator's token, which stands in for the CAPTCHA. */
  inviteToken?: string;
  /** A CAPTCHA answer that you obtained yourself. */
  captcha?: string;
  /** Called while the proof of work is solved, with a fraction from 0 to 1. */
  onProgress?: (fraction: number) => void;
  /** For a server whose CAPTCHA needs a person: show them `url`. We then wait for the name. */
  onBrowserNeeded?: (url: string) => void;
  /** Called if the name is allowed although it looks like another, as "modern" does "modem". */
  onWarning?: (warning: string) => void;
  /** Ends the wait for the browser. */
  signal?: AbortSignal;
}

export interface NameCheck {
  status: "free" | "taken" | "invalid" | "look_alike";
  /** Why the name is not free. */
  reason?: string;
  warning?: string;
}

const STATUSES: Record<NameCheck["status"], Status> = {
  free: Status.FREE,
  taken: Status.TAKEN,
  invalid: Status.INVALID,
  look_alike: Status.LOOK_ALIKE,
};

export async function checkName(connection: Connection, name: string): Promise<NameCheck> {
  // Protobuf would send a lone surrogate as U+FFFD, which makes another, valid name.
  if (!name.isWellFormed())
    return { status: "invalid", reason: "the name holds a lone surrogate; remove it" };
  const answer = await connection.call((rpc, options) => rpc.checkName({ name }, options));
  return {
    status: fromWire(STATUSES, answer.status) ?? "invalid",
    reason: printable(answer.reason) || undefined,
    warning: printable(answer.warning) || undefined,
  };
}

/**
 * Gets the name provisioned, or finds it taken, and says whether it was free. The caller checks
 * whose key it then holds.
 */
export async function claimName(
  connection: Connection,
  name: string,
  owner: PublicKey,
  options: ProvisionOptions,
  onDoubt?: () => void,
): Promise<boolean> {
  foldName(name);
  const { inviteToken, onBrowserNeeded } = options;
  const { status } = await checkName(connection, name);
  // Unless the name is free, Provision is called only to hear why not.
  let { captcha } = options;
  if (status === "free" && !inviteToken && !captcha) {
    const challenge = await connection.call((rpc, call) => rpc.getChallenge({}, call));
    if (challenge.captcha.case !== "altcha") {
      const url = provisioningUrl(connection.server, name, owner);
      if (!onBrowserNeeded) {
        throw new DensysError(
          "captcha_failed",
          `this server's CAPTCHA needs a person; open ${url}`,
        );
      }
      onBrowserNeeded(url);
      // Provision is still called, because only its "taken" is sure to outlast a failover.
      await waitUntilTaken(connection, name, options.signal);
    } else {
      captcha = await solveAltcha(challenge.captcha.value, options.onProgress);
    }
  }
  const request = {
    name,
    key: owner.key,
    scheme: WIRE_SCHEMES[owner.scheme],
    captcha,
    inviteToken,
  };
  try {
    const { warning } = await connection.call((rpc, call) => rpc.provision(request, call), onDoubt);
    if (warning) options.onWarning?.(printable(warning));
  } catch (error) {
    // Perhaps by ourselves, in an attempt whose reply was lost.
    if (!hasReason(error, "name_taken")) throw error;
  }
  return status === "free";
}

export function checkIsOurs({ name, owner }: Claim, publicKey: PublicKey): void {
  if (samePublicKey(owner, publicKey)) return;
  const message = `the name ${quote(name)} is taken by another key; choose another`;
  throw new DensysError("name_taken", message);
}

/** The write that gives a new name its owner's encryption key, if it lacks one. */
export function keyToPublish(
  { files }: Claim,
  owner: Identity | PublicKey,
): { signer: Identity; change: Change } | undefined {
  const published = encryptionKeyOf((files.key as ClaimedFile).content);
  if (!("keyFile" in owner) || !owner.encryptionSecret || published.length > 0) return undefined;
  return { signer: owner, change: { operation: "put", file: "key", content: owner.keyFile } };
}

export function publicKeyOf(owner: Identity | PublicKey): PublicKey {
  return "publicKey" in owner ? owner.publicKey : owner;
}

/** The provisioning page, with its fields filled in. */
export function provisioningUrl(
  server: string,
  name: string | undefined,
  owner: PublicKey,
): string {
  const url = new URL(`${server}/prov.html`);
  if (name) url.searchParams.set("name", name);
  url.searchParams.set("key", toHex(owner.key));
  if (owner.scheme !== "ed25519") url.searchParams.set("scheme", owner.scheme);
  return url.href;
}

async function waitUntilTaken(
  connection: Connection,
  name: string,
  signal?: AbortSignal,
): Promise<void> {
  for (;;) {
    await sleep(POLL_MS, signal);
    signal?.throwIfAborted();
    const { status, reason = "" } = await checkName(connection, name);
    if (status === "taken") return;
    if (status === "look_alike") throw new DensysError("look_alike", reason);
  }
}
