import type { Identity, Resolved } from "../../client/index.js";
import { equalBytes } from "../../protocol/base/bytes.js";
import { deleteName, lock, rotate, undoRotation, unlock } from "./keys.js";
import { publishPki, removePki } from "./openpgp.js";
import { recover, removePhrase, replacePhrase, setUpRecovery } from "./recovery.js";
import type { OwnerSession } from "./session.js";

/** `run` gives the sentence that says what it did. */
export type Action = [label: string, run: () => Promise<string>, look?: "primary" | "danger"];

export interface Task {
  id: string;
  title: string;
  text: string;
  actions: Action[];
}

/** What can be done with the name as it stands, with the keys that are here. */
export function tasksFor(session: OwnerSession): Task[] {
  const { owner, record } = session;
  if (!record) return [];
  if (!owner) return [regainingAccess(session, record)];
  return [
    recovery(session, owner, record),
    {
      id: "keys",
      title: "Keys",
      text: "Rotating hands the name to new keys. Do it if someone may have seen your key file.",
      actions: [["Rotate", () => rotate(session, owner, record)]],
    },
    locking(session, owner, record),
    openPgp(session, owner, record),
    {
      id: "delete",
      title: "Give the name up",
      text: record.recovery
        ? "A name with a recovery phrase cannot be deleted. Remove the phrase first."
        : "Deleting removes the name and its files, and lets anyone take it.",
      actions: record.recovery
        ? []
        : [["Delete the name", () => deleteName(session, owner), "danger"]],
    },
  ];
}

function recovery(session: OwnerSession, owner: Identity, record: Resolved): Task {
  const task = { id: "recovery", title: "Recovery" };
  if (!record.recovery) {
    return {
      ...task,
      text: "If you lose your key file, you lose the name. A recovery phrase is 24 words on paper that take it back, even from a thief.",
      actions: [["Set up recovery", () => setUpRecovery(session, owner), "primary"]],
    };
  }
  return {
    ...task,
    text: "The name has a recovery phrase, which outranks its keys. Each of these needs it.",
    actions: [
      ["Replace the phrase", () => replacePhrase(session)],
      ["Remove the phrase", () => removePhrase(session)],
      ["Recover", () => recover(session)],
    ],
  };
}

function locking(session: OwnerSession, owner: Identity, { locked }: Resolved): Task {
  return {
    id: "lock",
    title: "Lock",
    text: locked
      ? "The name is locked: it takes only writes that cannot be replayed, as this page's are."
      : "A locked name takes only writes that cannot be replayed. This page and the densys command still work; scripts that sign for curl do not.",
    actions: [
      locked ? ["Unlock", () => unlock(session, owner)] : ["Lock", () => lock(session, owner)],
    ],
  };
}

function openPgp(session: OwnerSession, owner: Identity, { files: { pki } }: Resolved): Task {
  const publish = (): Promise<string> => publishPki(session, owner);
  const task = { id: "pki", title: "OpenPGP key" };
  if (!pki) {
    return {
      ...task,
      text: "If the key that owns this name is your gpg key, publish its public half as the name's pki file, where gpg finds it. A key that densys made is not an OpenPGP key, and cannot have this file.",
      actions: [["Publish a key", publish]],
    };
  }
  return {
    ...task,
    text: pki.revoked
      ? "The published key is revoked."
      : "A key is published. To change it, choose a newer export or its revocation certificate.",
    actions: [
      ["Update or revoke", publish],
      ["Remove", () => removePki(session, owner)],
    ],
  };
}

function regainingAccess(session: OwnerSession, { undo, recovery }: Resolved): Task {
  const previous =
    undo && session.identities.find(({ publicKey }) => equalBytes(publicKey.key, undo.previousKey));
  const actions: Action[] = [];
  if (previous) actions.push(["Undo the rotation", () => undoRotation(session, previous)]);
  if (recovery) actions.push(["Recover", () => recover(session), "primary"]);
  const otherwise =
    actions.length > 0
      ? "If not, you can take the name back."
      : "If not, only the operator can help, since the name has no recovery phrase.";
  return {
    id: "recovery",
    title: "Get back in",
    text: `If you rotated the name elsewhere, close this file and open the newer one. ${otherwise}`,
    actions,
  };
}
