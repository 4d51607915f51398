import type { OpenPgpKey, PublicKey } from "../../client/index.js";
import type { Identity } from "../../client/keys/identity.js";
import { publicKeyOf } from "../../client/owner/provision.js";
import { nameArgument, shellWord } from "../../protocol/base/text.js";
import type { FileName } from "../../protocol/records/files.js";
import { keyFingerprint } from "../../protocol/signing/fingerprint.js";
import {
  byId,
  type Content,
  code,
  copyable,
  element,
  fileUrl,
  isolated,
  pageUrl,
  SERVER,
  setStatus,
} from "../shared/dom.js";

interface Success {
  name: string;
  /** The identity, if the key was made here. */
  owner: Identity | PublicKey;
  /** The file that the identity was downloaded as. */
  secretFileName: string | undefined;
  /** The OpenPGP key that the owner key came from, published or not. */
  openPgp: OpenPgpKey | undefined;
  files: FileName[];
  notes: Content[][];
}

/** Replaces the form with the name's fingerprint and URLs, and what to do next. */
export function showSuccess(success: Success): void {
  const { name, owner, files, notes } = success;
  const identity = "keyFile" in owner ? owner : undefined;
  const { scheme, key } = publicKeyOf(owner);
  byId("form").hidden = true;
  byId("success").hidden = false;
  byId("success-notes").append(
    ...notes.map((note) => element("p", { className: "notice" }, ...note)),
  );
  byId("urls").append(...files.map((file) => element("li", {}, urlOf(name, file))));
  byId("fingerprint").append(
    copyable("the fingerprint", keyFingerprint(scheme, identity?.keyFile ?? key)),
  );
  byId("fingerprint-changes").hidden = identity !== undefined;
  offerRecovery(name, identity, success.openPgp?.fingerprint);
  byId("commands").append(
    ...nextCommands(success).map(([purpose, ...words]) =>
      element(
        "li",
        {},
        element("p", { className: "hint" }, purpose),
        copyable(
          `the command: ${purpose}`,
          words.join(" "),
          ...words.flatMap((word) => [isolated(word), " "]),
        ),
      ),
    ),
  );
  byId<HTMLAnchorElement>("lookup-link").href = pageUrl(name);
  byId<HTMLAnchorElement>("owner-link").href = pageUrl(name, "owner.html");
  document.title = "Name provisioned · densys";
  byId("success-name").textContent = name;
  byId("success-title").focus();
}

function urlOf(name: string, file: FileName): HTMLElement {
  // Letters of any script stay readable; what would break a URL is escaped.
  const readable = isolated(name.replace(/[^\p{L}\p{N}\p{M}]/gu, encodeURIComponent));
  return copyable(`the ${file} URL`, fileUrl(name, file), `${SERVER}/`, readable, `/${file}`);
}

function nextCommands({
  name,
  secretFileName,
  openPgp,
}: Success): [purpose: string, ...words: string[]][] {
  const densys = (command: string): string[] => [
    ...["densys", command, "--server", shellWord(SERVER)],
    nameArgument(name),
  ];
  const importKey = openPgp
    ? ["gpg", "--export-secret-keys", openPgp.fingerprint, "|", ...densys("import")]
    : [...densys("import"), shellWord(secretFileName ?? "SECRET_KEY_FILE")];
  return [
    [
      "Install it, from the source folder",
      "npm ci && npm pack && npm install --global densys-*.tgz",
    ],
    ["Give it your secret key", ...importKey],
    ["Publish this device's IPv6 address", ...densys("announce")],
  ];
}

/** Sets recovery up on the spot if the secret key is at hand, and else points to the owner's page. */
function offerRecovery(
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
