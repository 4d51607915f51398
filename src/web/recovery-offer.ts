import type { Identity } from "../client/identity.js";
import { byId, code, element, pageUrl, setStatus } from "./dom.js";

/** Sets recovery up on the spot if the secret key is at hand, and else points to the owner's page. */
export function offerRecovery(
  name: string,
  identity: Identity | undefined,
  gpgFingerprint?: string,
): void {
  const [offer, status] = [byId("recovery"), byId("recovery-status")];
  if (!identity) {
    const link = element("a", { href: pageUrl(name, "owner.html") }, "the owner's page");
    const [what, ...how] = gpgFingerprint
      ? [
          "secret key",
          "To save it as a file, run ",
          code(`gpg -o secret.gpg --export-secret-keys ${gpgFingerprint}`),
        ]
      : [
          "densys key file",
          "To make that file from an SSH, PEM or other secret key, run ",
          code("densys import"),
          " and then ",
          code("densys export"),
        ];
    offer.append(
      element("p", {}, `To set it up, open your ${what} on `, link, "."),
      element("p", { className: "hint" }, ...how, "."),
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
