import { Identity, RecoveryPhrase } from "../../client/index.js";
import { countWords, PHRASE_WORDS } from "../../client/keys/words.js";
import { noRecoveryKey } from "../../client/owner/recovery-write.js";
import { quote } from "../../protocol/base/text.js";
import { element } from "../shared/dom.js";
import { phraseView } from "../shared/phrase-view.js";
import { ask, button, Cancelled, field, paragraph, showDialog } from "./dialog.js";
import { KeySaver } from "./key-saver.js";
import { OwnerSession } from "./session.js";

export async function setUpRecovery(
  { client, name }: OwnerSession,
  owner: Identity,
): Promise<string> {
  await withNewPhrase((phrase) => client.setRecoveryKey(name, owner, phrase));
  return "Recovery is set up. Keep the paper away from your key file.";
}

export async function replacePhrase(session: OwnerSession): Promise<string> {
  const old = await askForPhrase(session, "Replace the phrase", "First give the present one.");
  await withNewPhrase((phrase) => session.client.replaceRecoveryKey(session.name, old, phrase));
  return "The new phrase is in force, and the old one is no good for this name.";
}

export async function removePhrase(session: OwnerSession): Promise<string> {
  const typed = phraseInput();
  await ask({
    title: "Remove the phrase?",
    body: [
      paragraph("Without it, nothing brings the name back if your key file is lost or stolen."),
      field("Recovery phrase", typed),
    ],
    confirm: "Remove the phrase",
    isDangerous: true,
    run: async () =>
      session.client.removeRecoveryKey(session.name, await phraseOf(session, typed.value)),
  });
  return "The phrase is removed.";
}

export async function recover(session: OwnerSession): Promise<string> {
  const why = "The phrase takes the name from whoever has it, and gives it new keys.";
  await recoverWith(session, await askForPhrase(session, "Recover the name", why));
  return "The name is yours, under new keys. The phrase stays in force.";
}

/** For someone who has no key file. */
export async function recoverLost(suggestedName: string): Promise<OwnerSession> {
  const name = element("input", { type: "text", dir: "auto", value: suggestedName });
  const typed = phraseInput();
  const [session, phrase] = await ask({
    title: "Recover your name",
    body: [
      paragraph("The words stay in this tab. Their case and numbering do not matter."),
      field("Name", name),
      field("Recovery phrase", typed),
    ],
    confirm: "Continue",
    async run() {
      // A name is sent to the server.
      if (countWords(name.value) >= PHRASE_WORDS)
        throw new Error("the name looks like a phrase; put the words in the lower field");
      const session = new OwnerSession(name.value);
      return [session, await phraseOf(session, typed.value)] as const;
    },
  });
  await recoverWith(session, phrase);
  return session;
}

async function recoverWith(session: OwnerSession, phrase: RecoveryPhrase): Promise<void> {
  const successor = Identity.generate();
  const saver = new KeySaver(session, successor);
  await ask({
    title: "The phrase is right",
    body: [
      paragraph(
        "Recovering gives the name new keys, removes its OpenPGP key and its address, and unlocks it.",
      ),
      saver.view,
    ],
    confirm: "Recover the name",
    isReady: () => saver.isSaved,
    run() {
      saver.adopt();
      return session.client.recover(session.name, phrase, successor);
    },
  });
}

function phraseInput(): HTMLTextAreaElement {
  return element("textarea", { rows: 6, dir: "ltr" });
}

function askForPhrase(session: OwnerSession, title: string, why: string): Promise<RecoveryPhrase> {
  const typed = phraseInput();
  const body = [paragraph(why), field("Recovery phrase", typed)];
  return ask({ title, body, confirm: "Continue", run: () => phraseOf(session, typed.value) });
}

async function phraseOf(session: OwnerSession, text: string): Promise<RecoveryPhrase> {
  await session.refresh();
  const { name, record } = session;
  if (!record) throw new Error(`nobody has the name ${quote(name)}; check its spelling`);
  if (!record.recovery) throw noRecoveryKey(name);
  return RecoveryPhrase.parse(text, { name, recoveryKey: record.recovery.key });
}

/** Shows a new phrase, and calls `use` only once the user has proved to have it on paper. */
function withNewPhrase(use: (phrase: RecoveryPhrase) => Promise<unknown>): Promise<unknown> {
  const phrase = RecoveryPhrase.generate();
  let sent: Promise<unknown> | undefined;
  const view = phraseView(phrase.words, async () => {
    sent = use(phrase);
    await sent;
    dialog.close();
  });
  const cancel = button("Cancel", () => dialog.close());
  const actions = element("div", { className: "actions choices" }, cancel);
  const dialog = showDialog("Your new recovery phrase", view, actions);
  return new Promise((resolve, reject) => {
    dialog.addEventListener("close", () => (sent ? resolve(sent) : reject(new Cancelled())));
  });
}
