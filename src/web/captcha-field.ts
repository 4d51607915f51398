import { solveAltcha } from "../client/captcha.js";
import { Connection } from "../client/connection.js";
import { hasReason } from "../protocol/errors.js";
import { byId, SERVER, sentence, setStatus } from "./dom.js";
import { renderHostedCaptcha } from "./hosted-captcha.js";

const RETRY_MS = 3000;

/** Gets a CAPTCHA answer, by proof of work or from the operator's provider. */
export class CaptchaField {
  answer: string | undefined;
  readonly #connection = new Connection({ server: SERVER, retries: 0 });
  readonly #status = byId("captcha-status");
  readonly #progress = byId<HTMLProgressElement>("captcha-progress");
  readonly #onChange: () => void;
  #started = false;
  #resetWidget: (() => void) | undefined;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
    setStatus(this.#status, "neutral", "It starts once the name and the key are ready.");
  }

  start(): void {
    if (!this.#started) this.restart();
  }

  /** For when the answer has expired or been used. */
  restart(): void {
    this.#started = true;
    this.#accept(undefined);
    if (this.#resetWidget) this.#resetWidget();
    else this.#run().catch((error) => this.#failed(error));
  }

  async #run(): Promise<void> {
    setStatus(this.#status, "neutral", "Loading…");
    const { captcha } = await this.#connection.call((rpc, options) =>
      rpc.getChallenge({}, options),
    );
    if (captcha.case === "altcha") {
      setStatus(this.#status, "neutral", "Your browser is solving a small puzzle…");
      this.#progress.hidden = false;
      const answer = await solveAltcha(captcha.value, (fraction) => {
        this.#progress.value = fraction;
      }).finally(() => {
        this.#progress.hidden = true;
      });
      return this.#accept(answer);
    }
    const provider = captcha.case === "turnstileSiteKey" ? "turnstile" : "hcaptcha";
    this.#resetWidget = await renderHostedCaptcha(
      provider,
      captcha.value ?? "",
      byId("captcha-widget"),
      (token) => this.#accept(token),
      (code) =>
        setStatus(
          this.#status,
          "bad",
          `This server's CAPTCHA is set up wrongly (error ${code}). Please tell its operator.`,
        ),
    );
    this.#accept(this.answer);
  }

  #accept(answer: string | undefined): void {
    this.answer = answer;
    if (answer) setStatus(this.#status, "good", "Passed.");
    else setStatus(this.#status, "neutral", "Complete the check above.");
    this.#onChange();
  }

  #failed(error: unknown): void {
    if (hasReason(error, "captcha_failed")) {
      setStatus(this.#status, "bad", ...sentence(error));
    } else {
      setStatus(this.#status, "neutral", "The CAPTCHA did not load. Trying again…");
      setTimeout(() => this.restart(), RETRY_MS);
    }
  }
}
