// `--offline`: a name's keys come from its pin, with a warning that they may be out of date.

import type { PinnedKeys, ResolvedFile } from "../../../client/index.js";
import { DensysError } from "../../../protocol/base/errors.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { warn } from "../../io/terminal.js";
import type { Session } from "../common/session.js";

export async function keysFromPin(session: Session, name: string): Promise<PinnedKeys> {
  const keys = await session.client.pinnedKeys(name);
  if (!keys && (await session.pinnedKey(name))) {
    const message = `${quote(name)} was seen to have gone, or to have other keys than the pinned ones; once you are online, run: densys resolve ${nameArgument(name)}`;
    throw new DensysError("not_verified", message);
  }
  if (!keys) throw notPinned(quote(name), name);
  if (session.options.requireLog && !keys.logged) {
    const message = `your pin of ${quote(name)} has not been seen in the log, which --require-log asks for; try again online`;
    throw new DensysError("not_verified", message);
  }
  if (!session.json) {
    warn(
      `using your pin of ${quote(name)} from revision ${keys.revision}; its keys may have been replaced since`,
    );
  }
  return keys;
}

export async function keyFileFromPin(session: Session, name: string): Promise<ResolvedFile> {
  const { keyFile } = await keysFromPin(session, name);
  if (keyFile) return keyFile;
  throw notPinned(`the encryption key of ${quote(name)}`, name);
}

function notPinned(what: string, name: string): DensysError {
  return new DensysError(
    "name_not_found",
    `${what} is not pinned here for this server; once you are online, run: densys resolve ${nameArgument(name)}`,
  );
}
