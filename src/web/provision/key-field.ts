// web/provision/ has the fields of prov.html and its success screen. A key that is made here has to
// be downloaded before the name is provisioned, and a pasted secret key is refused.

import type { OpenPgpKey, PublicKey, SchemeName } from "../../client/index.js";
import { Identity } from "../../client/keys/identity.js";
import { toHex } from "../../protocol/base/bytes.js";
import { startsWithKey } from "../../protocol/pki/format/layout.js";
import { MAX_EXPORT_BYTES } from "../../protocol/pki/minimal.js";
import { pkiTooLarge } from "../../protocol/records/files.js";
import { byId, type Content, code, type State, sentence, setVerdict } from "../shared/dom.js";
import { fromOpenPgp, keyTextOfFile, parseKeyText, type TypedKey } from "./key-text.js";
import type { MadeKey } from "./made-key.js";

/** The owner key: typed, pasted, read from a file, or made here. */
export class KeyField {
  readonly input = byId<HTMLTextAreaElement>("key");
  readonly scheme = byId<HTMLSelectElement>("scheme");
  readonly #made: MadeKey;
  readonly #onChange: () => void;
  #typed: TypedKey | undefined;

  constructor(made: MadeKey, onChange: () => void) {
    this.#made = made;
    this.#onChange = onChange;
    const picker = byId<HTMLInputElement>("key-file");
    this.input.addEventListener("input", () => this.check());
    this.scheme.addEventListener("change", onChange);
    byId("generate").addEventListener("click", () => this.#generate());
    byId("discard").addEventListener("click", () => {
      this.check();
      this.input.focus();
    });
    byId("choose").addEventListener("click", () => picker.click());
    picker.addEventListener("change", () => void this.#readFile(picker.files?.[0]));
    // Anywhere on the page: a file that missed the field would otherwise replace the page.
    document.addEventListener("dragover", (event) => event.preventDefault());
    document.addEventListener("drop", (event) => {
      const file = event.dataTransfer?.files[0];
      if (file) event.preventDefault();
      if (!this.input.readOnly) void this.#readFile(file);
    });
  }

  /** The identity if the key was made here, so that its encryption key is published too. */
  get owner(): Identity | PublicKey | undefined {
    const scheme = this.scheme.value as SchemeName;
    return this.#made.identity ?? (this.#typed && { scheme, key: this.#typed.key });
  }

  get openPgp(): OpenPgpKey | undefined {
    return this.#typed?.openPgp;
  }

  /** The OpenPGP key, if the user wants it published. */
  get pki(): OpenPgpKey | undefined {
    return byId<HTMLInputElement>("publish-pki").checked ? this.#typed?.pki : undefined;
  }

  check(): void {
    this.#show(() => (this.input.value.trim() ? parseKeyText(this.input.value) : undefined));
  }

  /** For a key that an application chose: any other would leave the application without the name. */
  freeze(): void {
    this.input.readOnly = true;
    this.scheme.disabled = true;
    for (const id of ["make", "key-hint", "key-actions"]) byId(id).hidden = true;
    byId("key-label").textContent = "Public key";
  }

  #show(read: () => TypedKey | undefined, generated?: Identity): void {
    this.#typed = undefined;
    this.#made.identity = generated;
    try {
      this.#typed = read();
      setVerdict(this.input, ...verdictOn(this.#typed));
    } catch (error) {
      setVerdict(this.input, "bad", ...sentence(error));
    }
    const { openPgp, isWrapped } = this.#typed ?? {};
    if (openPgp || isWrapped) this.scheme.value = "ed25519";
    this.scheme.disabled = Boolean(generated || openPgp || isWrapped);
    byId("pki-offer").hidden = !this.#typed?.pki;
    byId("pki-shortened").hidden = this.#typed?.pki === openPgp;
    byId("make").hidden = byId("own-key").hidden = Boolean(generated);
    this.#onChange();
  }

  async #readFile(file: File | undefined): Promise<void> {
    if (!file) return;
    const bytes = new Uint8Array(await file.slice(0, MAX_EXPORT_BYTES + 1).arrayBuffer());
    this.#show(() => {
      if (bytes.length > MAX_EXPORT_BYTES) throw pkiTooLarge();
      const typed = startsWithKey(bytes) ? fromOpenPgp(bytes) : parseKeyText(keyTextOfFile(bytes));
      this.input.value = toHex(typed.key);
      return typed;
    });
  }

  #generate(): void {
    // No scheme is selected if the URL named an unknown one.
    this.scheme.value ||= "ed25519";
    this.#show(() => undefined, Identity.generate(this.scheme.value as SchemeName));
    byId("secret").focus();
  }
}

function verdictOn(typed: TypedKey | undefined): [State, ...Content[]] {
  if (!typed) return ["neutral"];
  if (!typed.openPgp) return ["good", "This is a valid public key."];
  const { fingerprint, content, revoked } = typed.openPgp;
  const which = ["OpenPGP key ", code(fingerprint), revoked ? " is revoked" : ""];
  if (typed.pki === typed.openPgp) return [revoked ? "caution" : "good", ...which];
  const offer = typed.pki ? " Or let this page drop the certifications." : "";
  return ["caution", ...which, ". ", ...sentence(pkiTooLarge(content.length)), offer];
}
