// web/owner/ is the owner's page: it opens a key file and manages the name. Secrets stay in the
// tab's memory, and a new key has to be downloaded before the name is handed to it.

import type { Resolved } from "../../client/index.js";
import { equalBytes } from "../../protocol/base/bytes.js";
import { tryFoldName } from "../../protocol/names/name.js";
import { readCertificate } from "../../protocol/pki/format/certificate.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import {
  byId,
  type Content,
  code,
  element,
  isolated,
  pageUrl,
  SERVER,
  setStatus,
} from "../shared/dom.js";
import { showChanges } from "./changes.js";
import { button, Cancelled, paragraph, showFailure } from "./dialog.js";
import { MessageOpener } from "./message-opener.js";
import type { OwnerSession } from "./session.js";
import { type Action, type Task, tasksFor } from "./tasks.js";

const dates = new Intl.DateTimeFormat("en", { dateStyle: "long" });

/** The page once it has a key file: the name's state, and what can be done with it. */
export class OwnerView {
  readonly #session: OwnerSession;
  readonly #messages: MessageOpener;

  constructor(session: OwnerSession) {
    this.#session = session;
    this.#messages = new MessageOpener(session);
    history.replaceState(null, "", `?${new URLSearchParams({ name: session.name })}`);
    byId("owner-view").hidden = false;
    byId("close").hidden = false;
    byId("title").replaceChildren(isolated(session.name));
    byId("title").focus();
    byId("refresh").addEventListener("click", () => void this.#refresh());
    setStatus(byId("standing"), "neutral", "Looking…");
    void this.#refresh();
  }

  take(file: File): void {
    void this.#messages.open(file);
  }

  async #refresh(): Promise<void> {
    const session = this.#session;
    try {
      await session.refresh();
    } catch (error) {
      showFailure(byId("standing"), error);
      showFailure(byId("changes-status"), error);
      return;
    }
    const { record, owner } = session;
    if (record) byId("title").replaceChildren(isolated(record.displayName));
    if (owner) setStatus(byId("standing"), "good", "Your key file owns this name.");
    else if (record) setStatus(byId("standing"), "bad", "No key in your file owns this name.");
    else setStatus(byId("standing"), "caution", "Nobody has this name. Old messages still open.");
    byId("warnings").replaceChildren(
      ...warningsOn(session).map((text) => element("p", { className: "notice warning" }, ...text)),
    );
    byId("summary").replaceChildren(...(record ? summaryOf(record) : []));
    // For someone who has lost the name, getting it back comes first.
    const cards = tasksFor(session).map((task) => this.#card(task));
    byId("recovery-tasks").replaceChildren(...(owner ? [] : cards));
    byId("tasks").replaceChildren(...(owner ? cards : []));
    void showChanges(session);
  }

  #card({ id, title, text, actions }: Task): HTMLElement {
    const buttons = actions.map(([label, run, look]) =>
      button(label, () => this.#runAction(id, run), look),
    );
    return element(
      "section",
      { id, className: "card task", ariaLabel: title },
      element("h2", {}, title),
      paragraph(text),
      buttons.length > 0 ? element("div", { className: "actions" }, ...buttons) : "",
      element("p", { id: `${id}-status`, className: "status", role: "status", tabIndex: -1 }),
    );
  }

  async #runAction(id: string, run: Action[1]): Promise<void> {
    const { identities } = this.#session;
    setStatus(byId(`${id}-status`), "neutral");
    let tell: (status: HTMLElement) => void;
    try {
      const outcome = await run();
      tell = (status) => setStatus(status, "good", outcome);
    } catch (error) {
      // A new key means that a write was tried, which may have been made.
      if (error instanceof Cancelled && identities === this.#session.identities) return;
      tell = (status) => showFailure(status, error);
    }
    await this.#refresh();
    // The action may have removed its own card.
    const status = document.getElementById(`${id}-status`);
    if (status) tell(status);
    (status ?? byId("title")).focus();
  }
}

function warningsOn({ name, label, owner, record, identities }: OwnerSession): Content[][] {
  const warnings: Content[][] = [];
  if (!owner && label.name && tryFoldName(label.name) !== tryFoldName(name)) {
    const href = pageUrl(label.name, "owner.html");
    warnings.push(["This key file is for ", element("a", { href }, isolated(label.name)), "."]);
  }
  if (!owner && label.server && label.server !== SERVER)
    warnings.push(["This key file was made for the server ", isolated(label.server), "."]);
  const published = record && encryptionKeyOf(record.files.key.content);
  if (
    owner &&
    published?.length &&
    !identities.some(({ keyFile }) => equalBytes(encryptionKeyOf(keyFile), published))
  ) {
    warnings.push([
      "The name's encryption key is not in your file, so you cannot open new messages here. If you do not have it elsewhere, someone else may read them: rotate.",
    ]);
  }
  return warnings;
}

function summaryOf({ displayName, fingerprint, files, address, expiresAt }: Resolved): Content[] {
  const facts: Record<string, Content | undefined> = {
    Fingerprint: code(fingerprint),
    "OpenPGP key": files.pki && code(readCertificate(files.pki.content).fingerprint),
    Address: address && code(address),
    Expires: `${dates.format(expiresAt)}, unless it is used`,
  };
  const rows = Object.entries(facts).flatMap(([label, value]) =>
    value ? [element("dt", {}, label), element("dd", {}, value)] : [],
  );
  const href = pageUrl(displayName);
  return [
    element("dl", { className: "facts" }, ...rows),
    // In this tab, it would close the key file.
    element("a", { href, target: "_blank" }, "See it as others do, in a new tab"),
  ];
}
