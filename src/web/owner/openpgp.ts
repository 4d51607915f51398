import { fitOpenPgpKey } from "../../client/claims/openpgp-key.js";
import { type Identity, readOpenPgpKey } from "../../client/index.js";
import { equalBytes } from "../../protocol/base/bytes.js";
import { MAX_FILE_BYTES } from "../../protocol/base/limits.js";
import { loneRevocationOf } from "../../protocol/pki/key-revocation.js";
import { MAX_EXPORT_BYTES } from "../../protocol/pki/minimal.js";
import { pkiTooLarge } from "../../protocol/records/files.js";
import { code } from "../shared/dom.js";
import { ask, chooseFile, paragraph, readFile } from "./dialog.js";
import type { OwnerSession } from "./session.js";

/** Publishes an OpenPGP key or its revocation, whichever the user chooses. */
export async function publishPki(session: OwnerSession, owner: Identity): Promise<string> {
  const file = await readFile(await chooseFile(), MAX_EXPORT_BYTES, pkiTooLarge());
  if (loneRevocationOf(file)) return revoke(session, file);
  // Read here first, so that a secret key given by mistake never leaves the page.
  const { key, fingerprint, content, revoked } = readOpenPgpKey(file);
  if (!equalBytes(key, owner.publicKey.key)) {
    throw new Error(
      `the OpenPGP key ${fingerprint} is not the key that owns this name; to use it, provision a name with it`,
    );
  }
  const fitting = fitOpenPgpKey(content);
  if (!fitting) {
    if (revoked) return revoke(session, content);
    throw pkiTooLarge(content.length);
  }
  const isTooLarge = fitting !== content;
  const notes = [
    revoked && "This key is revoked. Those who fetch it will stop using it, for good.",
    isTooLarge &&
      `It has ${content.length} bytes, and there is room for ${MAX_FILE_BYTES}. Without other people's certifications and, if need be, its outdated parts, it has ${fitting.length}.`,
  ];
  await ask({
    title: "Publish this OpenPGP key?",
    body: [
      paragraph(code(fingerprint)),
      paragraph("The names and e-mail addresses in it become public."),
      ...notes.flatMap((note) => (note ? paragraph(note) : [])),
    ],
    confirm: isTooLarge ? "Publish without certifications" : "Publish",
    isDangerous: revoked,
    run: () => session.client.put(session.name, "pki", fitting, owner),
  });
  return `The ${revoked ? "revoked " : ""}OpenPGP key is published.`;
}

async function revoke({ client, name }: OwnerSession, file: Uint8Array): Promise<string> {
  const { notice } = await ask({
    title: "Revoke the OpenPGP key?",
    body: [
      paragraph(
        "This file is a revocation. It tells everyone to stop using the OpenPGP key, and cannot be taken back. The same key still owns the name, so rotate too if it was stolen.",
      ),
    ],
    confirm: "Revoke for good",
    isDangerous: true,
    run: () => client.revokeOpenPgpKey(name, file),
  });
  return `The revocation is published${notice ? `; ${notice}` : ""}.`;
}

export async function removePki({ client, name }: OwnerSession, owner: Identity): Promise<string> {
  await ask({
    title: "Remove the OpenPGP key?",
    body: [paragraph("This does not revoke it: whoever has a copy still takes it as valid.")],
    confirm: "Remove",
    isDangerous: true,
    run: () => client.delete(name, "pki", owner),
  });
  return "The OpenPGP key is removed.";
}
