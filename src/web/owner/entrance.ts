import { foldName, type KeyExport } from "../../client/index.js";
import { byId, isolated, setStatus } from "../dom.js";
import { showFailure, working } from "./dialog.js";
import { chooseFile } from "./files.js";
import { Holding } from "./holding.js";
import { readKeyFile } from "./key-file.js";
import { recoverLost } from "./recovery.js";

class PassphraseNeeded extends Error {}

/** The way in: a key file with whatever else it needs, or the recovery phrase. */
export class Entrance {
  readonly #name = byId<HTMLInputElement>("name");
  readonly #passphrase = byId<HTMLInputElement>("passphrase");
  readonly #status = byId("open-status");
  readonly #onEnter: (holding: Holding) => void;
  #file: File | undefined;

  constructor(onEnter: (holding: Holding) => void) {
    this.#onEnter = onEnter;
    this.#name.value = new URLSearchParams(location.search).get("name") ?? "";
    byId("choose-keys").addEventListener("click", () => this.#choose());
    byId("open-form").addEventListener("submit", (event) => {
      event.preventDefault();
      if (this.#file) void this.#open(this.#file);
      else this.#choose();
    });
    byId("recover-lost").addEventListener("click", () =>
      recoverLost(this.#name.value).then(
        (holding) => this.#enter(holding),
        (error) => showFailure(byId("lost-status"), error),
      ),
    );
  }

  take(file: File): void {
    this.#file = file;
    this.#passphrase.value = "";
    byId("chosen").replaceChildren(isolated(file.name));
    byId("choose-keys").className = "";
    byId("choose-keys").textContent = "Choose another file";
    byId("passphrase-field").hidden = true;
    byId("open").hidden = true;
    void this.#open(file);
  }

  #choose(): void {
    chooseFile().then(
      (file) => this.take(file),
      () => {},
    );
  }

  async #open(file: File): Promise<void> {
    try {
      await working(this.#status);
      const keys = await readKeyFile(file, () => this.#typedPassphrase());
      if (file === this.#file) this.#accept(keys, this.#passphrase.value || undefined);
    } catch (error) {
      if (error instanceof PassphraseNeeded)
        return this.#askFor(this.#passphrase, "This file has a passphrase.");
      showFailure(this.#status, error);
      this.#passphrase.select();
    }
  }

  #typedPassphrase(): string {
    byId("passphrase-field").hidden = false;
    if (this.#passphrase.value) return this.#passphrase.value;
    throw new PassphraseNeeded();
  }

  #accept({ identities, ...label }: KeyExport, passphrase: string | undefined): void {
    const name = this.#name.value || label.name;
    if (name) {
      byId("open").hidden = false;
      foldName(name);
      this.#enter(Object.assign(new Holding(name, identities), { label, passphrase }));
    } else this.#askFor(this.#name, "This file does not say which name it is for. Type it above.");
  }

  #askFor(input: HTMLElement, reason: string): void {
    byId("open").hidden = false;
    setStatus(this.#status, "neutral", reason);
    input.focus();
  }

  #enter(holding: Holding): void {
    this.#file = undefined;
    byId("entrance").remove();
    this.#onEnter(holding);
  }
}
