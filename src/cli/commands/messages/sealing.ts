import { armor, openAge, openAnyForm, seal, sealAge } from "../../../client/index.js";
import { armorAge, recognizeAge } from "../../../client/messages/age.js";
import { DensysError, hasReason, messageOf } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { encryptionKeyOf } from "../../../protocol/records/files.js";
import { UsageError } from "../../io/failure.js";
import { warn } from "../../io/terminal.js";
import { howToGetEncryptionSecret } from "../common/describe.js";
import type { Session } from "../common/session.js";
import {
  deliver,
  type OutputOptions,
  type Path,
  readMessage,
  readWrapped,
  refuseBinaryOnTerminal,
  refuseEmpty,
  refuseOutputAsInput,
  streamWithProgress,
  wantsArmor,
} from "./io.js";
import { keyFileFromPin } from "./offline.js";

interface SealOptions extends OutputOptions {
  age?: boolean;
  to?: string[];
  offline?: boolean;
}

export async function sealMessage(
  session: Session,
  name: string,
  path: Path,
  options: SealOptions,
): Promise<void> {
  const { age, to = [], offline } = options;
  if (to.length > 0 && !age)
    throw new UsageError("a sealed box has one recipient; add --age to use --to");
  refuseBinaryOnTerminal(session, options);
  const armored = wantsArmor(session, options);
  if (age) {
    await refuseOutputAsInput(path, options);
    const keyFiles: Uint8Array[] = [];
    for (const each of [name, ...to]) keyFiles.push(await keyFileOf(session, each, offline));
    const file = sealAge(keyFiles, streamWithProgress(session, path, "Sealing"));
    return deliver(session, "box", armored ? armorAge(file) : file, options);
  }
  // Input first: the key should be as fresh as the box.
  const message = await readMessage(path, "--age takes any size");
  const box = seal(await keyFileOf(session, name, offline), message);
  return deliver(session, "box", armored ? Buffer.from(armor("box", box)) : box, options);
}

export async function openMessage(
  session: Session,
  name: string,
  path: Path,
  options: OutputOptions,
): Promise<void> {
  const identities = await session.identities(name);
  const { isAge, file } = await recognizeAge(streamWithProgress(session, path, "Opening"));
  const whole = isAge ? undefined : await readWrapped(file, "ask for it again, sealed with --age");
  if (whole) refuseEmpty(whole, "open");
  try {
    const message = whole ? await openAnyForm(identities, whole) : openAge(identities, file);
    await deliver(session, "message", message, options);
  } catch (error) {
    if (!hasReason(error, "not_verified") || !error.message.endsWith("another key")) throw error;
    const isUtf16 = whole?.[0] === 0xff && whole[1] === 0xfe;
    const advice = isUtf16
      ? "if PowerShell's > wrote it without --armor, that spoiled it, so seal it again with -o"
      : howToGetEncryptionSecret(name);
    throw new DensysError("not_verified", `${messageOf(error)}; ${advice}`);
  }
}

export function warnIfUnproven(name: string, keyFile: Uint8Array, verified: boolean): void {
  if (verified || encryptionKeyOf(keyFile).length === 0) return;
  warn(
    `the encryption key of ${quote(name)} has no proof; check its fingerprint (densys resolve) with the owner, if you have not`,
  );
}

async function keyFileOf(session: Session, name: string, offline?: boolean): Promise<Uint8Array> {
  const { content, verified } = await (offline
    ? keyFileFromPin(session, name)
    : session.client.get(name, "key"));
  warnIfUnproven(name, content, verified);
  return content;
}
