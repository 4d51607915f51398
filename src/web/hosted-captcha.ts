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

/** Shows the provider's widget, and returns the function that resets it. */
export async function renderHostedCaptcha(
  provider: keyof typeof SCRIPTS,
  sitekey: string,
  container: HTMLElement,
  onToken: (token: string | undefined) => void,
): Promise<() => void> {
  await new Promise((resolve, reject) => {
    Object.assign(window, { [READY_CALLBACK]: resolve });
    const src = `${SCRIPTS[provider]}?render=explicit&onload=${READY_CALLBACK}`;
    document.head.append(element("script", { src, onerror: reject }));
  });
  const api: WidgetApi = Reflect.get(window, provider);
  const widget = api.render(container, {
    sitekey,
    theme: matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light",
    callback: onToken,
    "expired-callback": () => onToken(undefined),
    "error-callback": () => onToken(undefined),
  });
  return () => api.reset(widget);
}
