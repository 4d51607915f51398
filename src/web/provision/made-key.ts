import type { Identity } from "../../client/keys/identity.js";
import { byId, isolated, setStatus } from "../shared/dom.js";
import { downloadKey } from "../shared/download.js";
import type { NameField } from "./name-field.js";

/** A key that this page made. It counts as saved only in a file that carries the chosen name. */
export class MadeKey {
  readonly #name: NameField;
  readonly #save = byId<HTMLButtonElement>("save");
  readonly #saved = byId<HTMLInputElement>("saved");
  #identity: Identity | undefined;
  #download: { name: string; fileName: string } | undefined;

  constructor(name: NameField, onChange: () => void) {
    this.#name = name;
    this.#saved.addEventListener("change", onChange);
    this.#save.addEventListener("click", () => {
      const [identity, { value }] = [this.#identity, name.input];
      if (!identity) return;
      this.#download = { name: value, fileName: downloadKey(value, identity) };
      onChange();
    });
  }

  get identity(): Identity | undefined {
    return this.#identity;
  }

  set identity(identity: Identity | undefined) {
    this.#identity = identity;
    this.#download = undefined;
  }

  /** The download that is of the name as it now stands. */
  get fileName(): string | undefined {
    return this.#download?.name === this.#name.input.value ? this.#download.fileName : undefined;
  }

  get isUnsaved(): boolean {
    return this.#identity !== undefined && !(this.fileName && this.#saved.checked);
  }

  refresh(): void {
    const status = byId("save-status");
    byId("secret").hidden = !this.#identity;
    this.#save.disabled = !this.#name.isFree;
    this.#saved.disabled = !this.fileName;
    if (!this.fileName) this.#saved.checked = false;
    if (this.fileName) {
      setStatus(status, "neutral", "Downloaded ", isolated(this.fileName));
    } else if (this.#download) {
      setStatus(status, "caution", "Your file carries the earlier name. Download it again.");
    } else if (this.#name.isFree) {
      setStatus(status, "neutral");
    } else {
      setStatus(status, "neutral", "The file carries the name, so choose a free one first.");
    }
  }
}
