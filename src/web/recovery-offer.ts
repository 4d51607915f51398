import type { Identity } from "../client/identity.js";
import { byId, code, element, pageUrl, setStatus } from "./dom.js";

/** Sets recovery up on the spot if the secret key is at hand, and else points to the owner's page. */
export function offerRecovery(name: string, identity: Identity | undefined): void {
  const [offer, status] = [byId("recovery"), byId("recovery-status")];
  if (!identity) {
    const link = element("a", { href: pageUrl(name, "owner.html") }, "the owner's page");
    offer.append(
      element("p", {}, "To set it up, open your densys key file on ", link, "."),
      element(
        "p",
        { className: "hint" },
        "To make that file from an SSH, OpenPGP or other secret key, run ",
        code("densys import"),
        " and then ",
        code("densys export"),
        ".",
      ),
    );
    return;
  }
  const button = element("button", { type: "button", className: "primary" }, "Set up recovery");
  button.onclick = async () => {
    const loaded = await import("./recovery-setup.js").catch(() => undefined);
    if (!loaded) {
      // A browser may remember that a module failed to load, so another click need not help.
      const link = element("a", { href: pageUrl(name, "owner.html") }, "the owner's page");
      return setStatus(status, "bad", "The server is not answering. Try later, on ", link, ".");
    }
    setStatus(status, "neutral");
    offer.replaceChildren(
      loaded.recoverySetup(name, identity, () => {
        offer.replaceChildren();
        setStatus(status, "good", "Recovery is set up. Keep the paper apart from the key file.");
        status.focus();
      }),
    );
    offer.querySelector("ol")?.focus();
  };
  offer.append(button);
}
