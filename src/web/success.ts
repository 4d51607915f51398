import type { Identity, OpenPgpKey, PublicKey } from "../client/index.js";
import { publicKeyOf } from "../client/provision.js";
import type { FileName } from "../protocol/files.js";
import { keyFingerprint } from "../protocol/fingerprint.js";
import { nameArgument, shellWord } from "../protocol/text.js";
import { copyable } from "./copy.js";
import { byId, type Content, element, fileUrl, isolated, pageUrl, SERVER } from "./dom.js";
import { offerRecovery } from "./recovery-offer.js";

export interface Success {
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
