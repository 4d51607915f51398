import type { Command } from "commander";
import {
  type PublicKey,
  seal,
  sign,
  signDetached,
  verify,
  verifyDetached,
} from "../../client/index.js";
import { toHex } from "../../protocol/bytes.js";
import { DensysError } from "../../protocol/errors.js";
import { encryptionKeyOf } from "../../protocol/files.js";
import { SIGNATURE_BYTES } from "../../protocol/limits.js";
import { quote } from "../../protocol/text.js";
import { base64 } from "../describe.js";
import { UsageError } from "../failure.js";
import { readInput } from "../input.js";
import { openBox, readSignature } from "../keys/message-files.js";
import { type Session, withSession } from "../session.js";
import { printBytes, tell, warn } from "../terminal.js";
import { define } from "./define.js";

/** Signatures and boxes are over a whole message, so it has to fit in memory. */
const MAX_MESSAGE_BYTES = 256 * 1024 * 1024;
const MAX_WRAPPED_BYTES = MAX_MESSAGE_BYTES + SIGNATURE_BYTES;

/** Each try hashes the whole message, and only improves an error. */
const FORMER_KEYS_TRIED = 20;

type Path = string | undefined;

export function addMessageCommands(program: Command): void {
  define(program, "sign <name> [path]", "sign a message as one of your names", [
    "echo hello | densys sign alice > signed",
    "densys sign alice firmware.bin --detached > firmware.sig",
  ])
    .option("--detached", "write the 64-byte signature without the message")
    .action(withSession(signMessage));

  define(program, "verify <name> [path]", "check that a name signed a message, and print it", [
    "densys verify alice < signed",
    "densys verify alice firmware.bin --signature firmware.sig",
  ])
    .option(
      "--signature <path>",
      "a detached signature (raw, hex, base32 or base64); nothing is printed",
    )
    .action(withSession(verifyMessage));

  define(program, "seal <name> [path]", "encrypt a message to a name", [
    "echo hello | densys seal bob > box",
  ]).action(withSession(sealMessage));

  define(program, "open <name> [path]", "decrypt a message to one of your names", [
    "densys open bob < box",
  ]).action(withSession(openMessage));
}

async function signMessage(
  session: Session,
  name: string,
  path: Path,
  { detached }: { detached?: boolean },
): Promise<void> {
  refuseTerminal(session);
  const signer = await session.owner(name);
  const message = await readInput(path, MAX_MESSAGE_BYTES);
  if (detached) emit(session, "signature", signDetached(signer, message));
  else emit(session, "signed", sign(signer, message));
}

async function verifyMessage(
  session: Session,
  name: string,
  path: Path,
  options: { signature?: string },
): Promise<void> {
  const input = await readInput(path, MAX_WRAPPED_BYTES);
  const signature = options.signature && (await readSignature(options.signature));
  const check = (key: PublicKey): Uint8Array =>
    signature ? verifyDetached(key, input, signature) : verify(key, input);
  const { owner, displayName, files } = await session.client.resolve(name);
  if (files.pki?.revoked) warn(`${quote(displayName)} has revoked this key in OpenPGP`);
  let message: Uint8Array;
  try {
    message = check(owner);
  } catch (error) {
    throw (await signedByEarlierKey(session, name, check)) ?? error;
  }
  if (signature) session.result({ name, verified: true });
  else emit(session, "message", message, { name, verified: true });
  if (!session.json) tell(`Good signature from ${quote(displayName)}, key ${toHex(owner.key)}.`);
}

/** Still a failure, since a key may have been replaced because it was stolen. */
async function signedByEarlierKey(
  session: Session,
  name: string,
  check: (key: PublicKey) => unknown,
): Promise<DensysError | undefined> {
  const formerKeys = await session.client.formerKeys(name).catch(() => []);
  for (const key of formerKeys.slice(-FORMER_KEYS_TRIED)) {
    try {
      check(key);
      const message = `the signature is by a key that ${quote(name)} replaced at revision ${key.replacedAt}, the server says; ask for a new one`;
      return new DensysError("not_verified", message);
    } catch {
      // Not this one either.
    }
  }
  return undefined;
}

async function openMessage(session: Session, name: string, path: Path): Promise<void> {
  const identities = await session.identities(name);
  const box = await readInput(path, MAX_WRAPPED_BYTES);
  emit(session, "message", openBox(name, identities, box));
}

async function sealMessage(session: Session, name: string, path: Path): Promise<void> {
  refuseTerminal(session);
  // Input first: the key should be as fresh as the box.
  const message = await readInput(path, MAX_MESSAGE_BYTES);
  const { content, verified } = await session.client.get(name, "key");
  if (!verified && encryptionKeyOf(content).length > 0) {
    warn(
      `the encryption key of ${quote(name)} has no proof; check its fingerprint (densys resolve) with the owner, if you have not`,
    );
  }
  emit(session, "box", seal(content, message));
}

function emit(session: Session, field: string, bytes: Uint8Array, more: object = {}): void {
  if (session.json) session.result({ ...more, [field]: base64(bytes) });
  else printBytes(bytes);
}

function refuseTerminal({ json }: Session): void {
  if (process.stdout.isTTY && !json) {
    throw new UsageError("the output is binary; send it to a file or pipe, or use --json");
  }
}
