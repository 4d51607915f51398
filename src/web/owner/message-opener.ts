import { openAnyForm } from "../../client/messages/age.js";
import { byId, element, setStatus } from "../shared/dom.js";
import { download } from "../shared/download.js";
import { button, chooseFile, readFile, showFailure, working } from "./dialog.js";
import type { OwnerSession } from "./session.js";

/** The page holds a message in memory, several times over. */
const MAX_SEALED_MIB = 256;
/** Laying out more text would freeze the page. */
const MAX_SHOWN_BYTES = 200_000;

/** Opens sealed messages with all the keys that are here. */
export class MessageOpener {
  readonly #session: OwnerSession;
  readonly #status = byId("message-status");

  constructor(session: OwnerSession) {
    this.#session = session;
    const pasted = byId<HTMLTextAreaElement>("sealed");
    byId("open-message").addEventListener("click", () => this.open(new Blob([pasted.value])));
    byId("choose-message").addEventListener("click", () =>
      chooseFile().then(
        (file) => this.open(file),
        () => {},
      ),
    );
  }

  async open(sealed: Blob | File): Promise<void> {
    byId("letter").replaceChildren();
    try {
      await working(this.#status);
      if (sealed.size === 0) throw new Error("there is no message; paste one, or choose its file");
      const tooLarge = new Error(
        `this page opens up to ${MAX_SEALED_MIB} MiB; for a larger file, use densys open`,
      );
      const input = await readFile(sealed, MAX_SEALED_MIB * 2 ** 20, tooLarge);
      const stem = "name" in sealed ? /^(.+)\.(age|asc|box|sealed)$/i.exec(sealed.name)?.[1] : "";
      this.#show(await openAnyForm(this.#session.identities, input), stem);
    } catch (error) {
      showFailure(this.#status, error);
    }
    this.#status.focus();
  }

  #show(message: Uint8Array, stem: string | undefined): void {
    const text = message.length <= MAX_SHOWN_BYTES ? textOf(message) : undefined;
    const fileName = stem || (text === undefined ? "message" : "message.txt");
    const size = `${message.length.toLocaleString("en")} bytes`;
    const opened = text ? "Opened." : `Opened: ${size}, which you can save as a file.`;
    setStatus(this.#status, "good", opened, " A sealed message does not prove who sent it.");
    byId("letter").replaceChildren(
      text ? element("pre", { dir: "auto", tabIndex: 0 }, text) : "",
      element(
        "div",
        { className: "actions" },
        button("Save as a file", () => download(fileName, message)),
      ),
    );
  }
}

function textOf(bytes: Uint8Array): string | undefined {
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
    return text.includes("\0") ? undefined : text;
  } catch {
    return undefined;
  }
}
