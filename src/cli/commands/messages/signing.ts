import {
  armor,
  type FormerKey,
  type PublicKey,
  sign,
  signDetached,
  unarmor,
  verify,
  verifyDetached,
} from "../../../client/index.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { samePublicKey } from "../../../protocol/base/eddsa.js";
import { DensysError } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { streamInput } from "../../io/input.js";
import { tell, warn } from "../../io/terminal.js";
import { keyAsJson } from "../common/describe.js";
import type { Session } from "../common/session.js";
import {
  deliver,
  type OutputOptions,
  type Path,
  readMessage,
  readSignature,
  readWrapped,
  refuseBinaryOnTerminal,
  refuseEmpty,
  wantsArmor,
} from "./io.js";
import { keysFromPin } from "./offline.js";

/** Each try hashes the whole message. */
const FORMER_KEYS_TRIED = 20;

const SIZE_ADVICE = "sign a checksum of it instead";

interface VerifyOptions extends OutputOptions {
  signature?: string;
  offline?: boolean;
  allowFormerKey?: boolean;
}

/** Gives the message if this key signed it. */
type Check = (key: PublicKey) => Uint8Array;

export async function signMessage(
  session: Session,
  name: string,
  path: Path,
  options: OutputOptions & { detached?: boolean },
): Promise<void> {
  refuseBinaryOnTerminal(session, options);
  const signer = await session.owner(name);
  const message = await readMessage(path, SIZE_ADVICE);
  const kind = options.detached ? "signature" : "signed";
  const bytes = (options.detached ? signDetached : sign)(signer, message);
  const content = wantsArmor(session, options) ? Buffer.from(armor(kind, bytes)) : bytes;
  await deliver(session, kind, content, options);
}

export async function verifyMessage(
  session: Session,
  name: string,
  path: Path,
  options: VerifyOptions,
): Promise<void> {
  const check = await readCheck(path, options.signature);
  const { owner, displayName } = await signerOf(session, name, options.offline);
  let message: Uint8Array;
  let former: FormerKey | undefined;
  try {
    message = check(owner);
  } catch (error) {
    if (options.offline) throw error;
    former = await formerSigner(session, name, check, options.allowFormerKey);
    if (!former) throw error;
    message = check(former);
  }
  const result = {
    name,
    verified: true,
    offline: options.offline,
    formerKey: former && { ...keyAsJson(former), replacedAt: former.replacedAt },
  };
  if (options.signature) session.result(result);
  else await deliver(session, "message", message, options, result);
  if (session.json) return;
  tell(`Good signature from ${quote(displayName)},`);
  tell(`key ${toHex((former ?? owner).key)}.`);
  if (former) {
    warn(
      `that is a former key, which a signed rotation replaced at revision ${former.replacedAt}; whoever still has it can sign with it today`,
    );
  }
}

async function readCheck(path: Path, signaturePath: Path): Promise<Check> {
  const input = await readWrapped(streamInput(path), SIZE_ADVICE);
  if (signaturePath) {
    const signature = await readSignature(signaturePath);
    return (key) => verifyDetached(key, input, signature);
  }
  refuseEmpty(input, "verify");
  const signed = unarmor("signed", input);
  return (key) => verify(key, signed);
}

async function signerOf(
  session: Session,
  name: string,
  offline: boolean | undefined,
): Promise<{ owner: PublicKey; displayName: string }> {
  if (offline) {
    const { owner, sawRevocation } = await keysFromPin(session, name);
    if (sawRevocation) warn(`${quote(name)} has revoked this key or an earlier one in OpenPGP`);
    return { owner, displayName: name };
  }
  const record = await session.client.resolve(name);
  if (record.files.pki?.revoked)
    warn(`${quote(record.displayName)} has revoked this key in OpenPGP`);
  return record;
}

/** A failure unless it is allowed, since a key may have been replaced because it was stolen. */
async function formerSigner(
  session: Session,
  name: string,
  check: Check,
  isAllowed: boolean | undefined,
): Promise<FormerKey | undefined> {
  const reported = await session.client.formerKeys(name).catch((error) => {
    if (isAllowed) throw error;
    return [];
  });
  const signer = reported
    .slice(isAllowed ? 0 : -FORMER_KEYS_TRIED)
    .findLast((key) => passes(check, key));
  if (!signer) return undefined;
  const retired = isAllowed ? await session.client.retiredKeys(name) : [];
  const proven = retired.findLast((key) => samePublicKey(key, signer));
  if (proven) return proven;
  const advice = isAllowed
    ? "the log shows no signed rotations from it to the present key, as after a recovery or a bare rotation, so it cannot be accepted; ask for a new one"
    : "ask for a new one, or add --allow-former-key if the signature is from before that";
  throw new DensysError(
    "not_verified",
    `the signature is by a key that ${quote(name)} replaced at revision ${signer.replacedAt}, the server says; ${advice}`,
  );
}

function passes(check: Check, key: PublicKey): boolean {
  try {
    check(key);
    return true;
  } catch {
    return false;
  }
}
