import { CAPTCHA_ACTION } from "../protocol/captcha-action.js";
import { element } from "./dom.js";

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

/** Shows the provider's widget, and returns the function that resets it. */
export async function renderHostedCaptcha(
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
