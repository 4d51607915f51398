import type { Identity } from "../../client/index.js";
import { element, isolated, setStatus } from "../shared/dom.js";
import { downloadKeys } from "../shared/download.js";
import { button, field, paragraph, showFailure, working } from "./dialog.js";
import type { OwnerSession } from "./session.js";

/** The part of a dialog that gets a new key onto the user's disk, with all the earlier ones. */
export class KeySaver {
  readonly view: HTMLElement;
  readonly #session: OwnerSession;
  readonly #identities: [Identity, ...Identity[]];
  readonly #passphrase = element("input", { type: "password" });
  readonly #repeated = element("input", { type: "password" });
  readonly #saved = element("input", { type: "checkbox", disabled: true });
  readonly #status = element("p", { id: "save-status", className: "status", role: "status" });

  constructor(session: OwnerSession, successor: Identity) {
    this.#session = session;
    this.#identities = [successor, ...session.identities];
    this.#passphrase.value = this.#repeated.value = session.passphrase ?? "";
    const protection = element(
      "details",
      { oninput: () => this.#unsave() },
      element(
        "summary",
        {},
        session.passphrase ? "It keeps your passphrase. Change that" : "Add a passphrase",
      ),
      field("Passphrase (empty for none)", this.#passphrase),
      field("The same again", this.#repeated),
    );
    this.view = element(
      "div",
      { className: "notice" },
      paragraph(
        element("strong", {}, "First save the new key file. "),
        session.identities.length > 0
          ? "It holds your earlier keys too, so old messages still open."
          : "If you find the old file, keep it too: only that opens old messages.",
      ),
      protection,
      button("Download the new key file", () =>
        this.#download().catch((error) => showFailure(this.#status, error)),
      ),
      this.#status,
      element("label", { className: "check" }, this.#saved, "I have put the file somewhere safe"),
    );
  }

  get isSaved(): boolean {
    return this.#saved.checked;
  }

  /** Call it before the write, which may be made even if its reply is lost. */
  adopt(): void {
    this.#session.identities = this.#identities;
    this.#session.passphrase = this.#passphrase.value || undefined;
    this.#session.label = {};
  }

  #unsave(): void {
    this.#saved.checked = false;
    this.#saved.disabled = true;
    setStatus(this.#status, "neutral");
  }

  async #download(): Promise<void> {
    const passphrase = this.#passphrase.value;
    if (passphrase !== this.#repeated.value)
      throw new Error("the two passphrases differ; type them again");
    await working(this.#status);
    const { name } = this.#session;
    const fileName = await downloadKeys(name, this.#identities, passphrase || undefined);
    this.#saved.disabled = false;
    setStatus(this.#status, "neutral", "Look for ", isolated(fileName), " in your downloads.");
  }
}
