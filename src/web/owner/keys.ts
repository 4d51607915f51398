import { foldName, type Identity, type Resolved } from "../../client/index.js";
import { chooseSuccessor, tailOnRotation } from "../../client/owner/rotation.js";
import { concatBytes, equalBytes } from "../../protocol/base/bytes.js";
import { decodeText, printable } from "../../protocol/base/text.js";
import { tryFoldName } from "../../protocol/names/name.js";
import { element, isolated } from "../shared/dom.js";
import { ask, field, paragraph } from "./dialog.js";
import { KeySaver } from "./key-saver.js";
import type { OwnerSession } from "./session.js";

export async function rotate(
  session: OwnerSession,
  owner: Identity,
  record: Resolved,
): Promise<string> {
  const { successor } = chooseSuccessor(owner);
  const saver = new KeySaver(session, successor);
  await session.refresh();
  const { key, pki, gua } = (session.record ?? record).files;
  const written = await session.client.writtenHere(session.name, "key");
  const { kept, lost } = tailOnRotation(key.content, written);
  const other = key.content.subarray(key.content.length - lost);
  const isMine = element("input", { type: "checkbox" });
  const losses = [
    pki && "Your OpenPGP key belongs to the old key and is removed. That does not revoke it.",
    gua && "Your address loses its proof until the device announces it with the new key.",
    lost > 0 &&
      `The last ${lost} bytes of the name's public key file were not written here, and are left out unless they are yours: ${printable(decodeText(other))}`,
  ];
  await ask({
    title: "Rotate to new keys",
    body: [
      paragraph("The old key loses the name for good. Those who know you follow by themselves."),
      ...losses.flatMap((loss) => (loss ? paragraph(loss) : [])),
      lost > 0 ? element("label", { className: "check" }, isMine, "They are mine: keep them") : "",
      saver.view,
    ],
    confirm: "Rotate",
    isReady: () => saver.isSaved,
    async run() {
      saver.adopt();
      await session.refresh();
      // An earlier try may have been made, and only its reply lost.
      if (session.owner === successor) return;
      if (!equalBytes(session.record?.files.key.content ?? key.content, key.content))
        throw new Error("the name's public key file has just changed; cancel, and rotate again");
      const keyFile = concatBytes(successor.keyFile, isMine.checked ? other : kept);
      await session.client.rotate(session.name, owner, successor, keyFile);
    },
  });
  return "The name has new keys. From here on, use the new key file on all your devices.";
}

export async function undoRotation(
  { client, name }: OwnerSession,
  previous: Identity,
): Promise<string> {
  await ask({
    title: "Undo the rotation?",
    body: [paragraph("The name goes back to your key, and the key that has it loses it.")],
    confirm: "Undo the rotation",
    run: () => client.undoRotation(name, previous),
  });
  return "The name is yours again. Lock it to keep this from happening twice.";
}

export async function lock({ client, name }: OwnerSession, owner: Identity): Promise<string> {
  await client.lock(name, owner);
  return "The name is locked.";
}

export async function unlock({ client, name }: OwnerSession, owner: Identity): Promise<string> {
  await ask({
    title: "Unlock the name?",
    body: [
      paragraph(
        "It will accept the protocol's plain signed writes again, which anyone who has seen one can send a second time.",
      ),
    ],
    confirm: "Unlock",
    run: () => client.unlock(name, owner),
  });
  return "The name is unlocked.";
}

export async function deleteName({ client, name }: OwnerSession, owner: Identity): Promise<string> {
  const typed = element("input", { type: "text", dir: "auto" });
  await ask({
    title: "Delete the name?",
    body: [
      paragraph(
        "This removes “",
        isolated(name),
        "” and its files, and cannot be undone. Anyone can then take the name. Keep your key file if you have messages that are sealed to it.",
      ),
      field("Type the name to confirm", typed),
    ],
    confirm: "Delete for good",
    isDangerous: true,
    isReady: () => [typed.value, typed.value.trim()].map(tryFoldName).includes(foldName(name)),
    run: () => client.delete(name, "key", owner),
  });
  return "The name is deleted.";
}
