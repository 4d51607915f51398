import { DensysError } from "../../protocol/base/errors.js";

const POLL_MS = 250;

/** What `/prov.html` posts to the application that opened it. */
export interface ProvisionedMessage {
  type: "densys:provisioned";
  name: string;
}

/** The query parameter that tells the page where to post it. */
export const OPENER_PARAMETER = "opener";

/** Opens the page at once, as pop-up blockers demand, and gives the name that it reports. */
export function askInPopup(pageUrl: string): Promise<string> {
  const url = new URL(pageUrl);
  url.searchParams.set(OPENER_PARAMETER, location.origin);
  const popup = window.open(url, "_blank", "popup,width=520,height=820");
  if (!popup) {
    const message =
      "the browser blocked the pop-up; open it directly from a click, or allow pop-ups";
    return Promise.reject(new DensysError("popup_blocked", message));
  }
  return new Promise((resolve, reject) => {
    const onMessage = ({
      origin,
      source,
      data,
    }: MessageEvent<Partial<ProvisionedMessage> | null>): void => {
      if (origin !== url.origin || source !== popup) return;
      if (data?.type !== "densys:provisioned" || typeof data.name !== "string") return;
      stop();
      popup.close();
      resolve(data.name);
    };
    // A message sent just before closing may still be on its way, so wait one more round.
    let wasClosed = false;
    const timer = setInterval(() => {
      if (wasClosed) {
        stop();
        reject(
          new DensysError("popup_closed", "the pop-up was closed before a name was provisioned"),
        );
      }
      wasClosed = popup.closed;
    }, POLL_MS);
    const stop = (): void => {
      clearInterval(timer);
      window.removeEventListener("message", onMessage);
    };
    window.addEventListener("message", onMessage);
  });
}
