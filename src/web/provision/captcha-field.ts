import { Connection } from "../../client/net/connection.js";
import { solveAltcha } from "../../client/owner/captcha.js";
import { hasReason } from "../../protocol/base/errors.js";
import { CAPTCHA_ACTION } from "../../protocol/records/wire.js";
import { byId, element, SERVER, sentence, setStatus } from "../shared/dom.js";

const RETRY_MS = 3000;

/** The part of the browser API that Turnstile and hCaptcha share. */
interface WidgetApi {
  render(container: HTMLElement, options: Record<string, unknown>): string;
  reset(widget: string): void;
}

const SCRIPTS = {
  turnstile: "https://challenges.cloudflare.com/turnstile/v0/api.js",
  hcaptcha: "https://js.hcaptcha.com/1/api.js",
};
const READY_CALLBACK = "onCaptchaReady";
/** Turnstile's codes for a wrong or disabled site key, and for a host that the key does not allow. */
const SETUP_FAULTS = ["110100", "110110", "110200", "400020", "400070"];

/** Gets a CAPTCHA answer, by proof of work or from the operator's provider. */
export class CaptchaField {
  answer: string | undefined;
  /** The server has no CAPTCHA, and wants an invite token. */
  needsInvite: boolean = document.body.hasAttribute("data-invite-only");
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
    if (hasReason(error, "bad_invite")) {
      this.needsInvite = true;
      this.#onChange();
    } else if (hasReason(error, "captcha_failed")) {
      setStatus(this.#status, "bad", ...sentence(error));
    } else {
      setStatus(this.#status, "neutral", "The CAPTCHA did not load. Trying again…");
      setTimeout(() => this.restart(), RETRY_MS);
    }
  }
}

/** Shows the provider's widget, and returns the function that resets it. */
async function renderHostedCaptcha(
  provider: keyof typeof SCRIPTS,
  sitekey: string,
  container: HTMLElement,
  onToken: (token: string | undefined) => void,
  onSetupFault: (code: string) => void,
): Promise<() => void> {
  await new Promise((resolve, reject) => {
    Object.assign(window, { [READY_CALLBACK]: resolve });
    const src = `${SCRIPTS[provider]}?render=explicit&onload=${READY_CALLBACK}`;
    document.head.append(element("script", { src, onerror: reject }));
  });
  const api: WidgetApi = Reflect.get(window, provider);
  const widget = api.render(container, {
    sitekey,
    ...(provider === "turnstile" && { action: CAPTCHA_ACTION }),
    theme: matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light",
    callback: onToken,
    "expired-callback": () => onToken(undefined),
    "error-callback": (code: unknown) => {
      onToken(undefined);
      if (SETUP_FAULTS.includes(String(code))) onSetupFault(String(code));
    },
  });
  return () => api.reset(widget);
}
