import type { Connection } from "../../client/net/connection.js";
import { checkName, type NameCheck } from "../../client/owner/provision.js";
import { byId, sentence, setVerdict } from "../shared/dom.js";

const TYPING_PAUSE_MS = 250;
const RETRY_MS = 3000;

/** The name, checked with the server as it is typed. */
export class NameField {
  readonly input = byId<HTMLInputElement>("name");
  isFree = false;
  readonly #connection: Connection;
  readonly #onChange: () => void;
  /** Counts edits, so that a slow answer about an earlier text is ignored. */
  #editCount = 0;
  #timer: number | undefined;

  constructor(connection: Connection, onChange: () => void) {
    this.#connection = connection;
    this.#onChange = onChange;
    this.input.addEventListener("input", (event) => {
      // Half-composed text is not what the user means, so it is neither green nor asked about.
      if ((event as InputEvent).isComposing) this.#forget();
      else this.check(TYPING_PAUSE_MS);
    });
    this.input.addEventListener("compositionend", () => this.check(TYPING_PAUSE_MS));
  }

  check(delayMs = 0): void {
    this.#forget();
    if (this.input.value === "") return;
    setVerdict(this.input, "neutral", "Checking…");
    this.#askAfter(delayMs);
  }

  #forget(): void {
    this.#editCount++;
    clearTimeout(this.#timer);
    this.isFree = false;
    setVerdict(this.input, "neutral");
    this.#onChange();
  }

  #askAfter(delayMs: number): void {
    const editCount = this.#editCount;
    this.#timer = window.setTimeout(async () => {
      const answer = await checkName(this.#connection, this.input.value).catch(() => undefined);
      if (editCount !== this.#editCount) return;
      if (answer) return this.#show(answer);
      setVerdict(this.input, "neutral", "The server is not answering. Trying again…");
      this.#askAfter(RETRY_MS);
    }, delayMs);
  }

  #show({ status, reason, warning }: NameCheck): void {
    this.isFree = status === "free";
    if (!this.isFree) setVerdict(this.input, "bad", ...sentence(reason));
    else if (warning)
      setVerdict(this.input, "caution", "This name is free, but ", ...sentence(warning));
    else setVerdict(this.input, "good", "This name is free.");
    this.#onChange();
  }
}
