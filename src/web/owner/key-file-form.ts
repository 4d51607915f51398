import { foldName, type KeyExport, readKeyExport } from "../../client/index.js";
import { readOpenPgpSecret } from "../../client/keys/openpgp-secret.js";
import {
  onePassphrase,
  recognizeKeyFile,
  refuseAgeIdentity,
  unreadable,
} from "../../client/keys/secret-file.js";
import { decodeText } from "../../protocol/base/text.js";
import { byId, isolated, setStatus } from "../shared/dom.js";
import { chooseFile, readFile, showFailure, working } from "./dialog.js";
import { recoverLost } from "./recovery.js";
import { OwnerSession } from "./session.js";

/** Room for over ten thousand rotations. */
const MAX_KEY_FILE_BYTES = 8 * 2 ** 20;

class PassphraseNeeded extends Error {}

/**
 * The first screen. It takes a key file, with a passphrase and a name if needed, or a recovery
 * phrase.
 */
export class KeyFileForm {
  readonly #name = byId<HTMLInputElement>("name");
  readonly #passphrase = byId<HTMLInputElement>("passphrase");
  readonly #status = byId("open-status");
  readonly #onOpen: (session: OwnerSession) => void;
  #file: File | undefined;

  constructor(onOpen: (session: OwnerSession) => void) {
    this.#onOpen = onOpen;
    this.#name.value = new URLSearchParams(location.search).get("name") ?? "";
    byId("choose-keys").addEventListener("click", () => this.#choose());
    byId("open-form").addEventListener("submit", (event) => {
      event.preventDefault();
      if (this.#file) void this.#open(this.#file);
      else this.#choose();
    });
    byId("recover-lost").addEventListener("click", () =>
      recoverLost(this.#name.value).then(
        (session) => this.#startSession(session),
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
      this.#startSession(Object.assign(new OwnerSession(name, identities), { label, passphrase }));
    } else this.#askFor(this.#name, "This file does not say which name it is for. Type it above.");
  }

  #askFor(input: HTMLElement, reason: string): void {
    byId("open").hidden = false;
    setStatus(this.#status, "neutral", reason);
    input.focus();
  }

  #startSession(session: OwnerSession): void {
    this.#file = undefined;
    byId("key-file-form").remove();
    this.#onOpen(session);
  }
}

const notAKeyFile = (): Error =>
  new Error(
    "this is not a densys key file; choose the one that you downloaded with the name, one from densys export, or a gpg secret export",
  );

/** Reads a densys key file or a gpg secret export. `passphrase` is called if the file has one. */
async function readKeyFile(file: File, passphrase: () => string): Promise<KeyExport> {
  const bytes = await readFile(file, MAX_KEY_FILE_BYTES, notAKeyFile());
  switch (recognizeKeyFile(bytes)) {
    case "encrypted":
      return readKeyExport(bytes, passphrase());
    case "densys":
      return readKeyExport(bytes);
    case "openpgp":
      return {
        identities: [await readOpenPgpSecret(bytes, onePassphrase(passphrase))],
      };
    case "protected":
    case "pem":
      throw unreadable(
        "is in a form that only the densys command reads; run densys import and then densys export, and choose that file",
      );
    default:
      refuseAgeIdentity(decodeText(bytes));
      throw notAKeyFile();
  }
}
