import { FILE_NAMES } from "../protocol/files.js";
import { nameArgument, shellWord } from "../protocol/text.js";
import { byId, type Content, code, element, fileUrl, isolated, SERVER, setStatus } from "./dom.js";

export interface Success {
  name: string;
  /** The downloaded file, if the key was made here. */
  secretFileName: string | undefined;
  fingerprint: string | undefined;
  notes: Content[][];
}

/** Replaces the form with the name's URLs and the next commands. */
export function showSuccess(success: Success): void {
  const { name, notes } = success;
  byId("form").hidden = true;
  byId("success").hidden = false;
  byId("success-notes").append(
    ...notes.map((note) => element("p", { className: "notice" }, ...note)),
  );
  byId("urls").append(
    ...FILE_NAMES.map((file) => {
      // Letters of any script stay readable; what would break a URL is escaped.
      const readable = isolated(name.replace(/[^\p{L}\p{N}\p{M}]/gu, encodeURIComponent));
      return element(
        "li",
        {},
        copyable(`the ${file} URL`, fileUrl(name, file), `${SERVER}/`, readable, `/${file}`),
      );
    }),
  );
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
  byId<HTMLAnchorElement>("lookup-link").search = new URLSearchParams({ name }).toString();
  document.title = "Name provisioned · densys";
  byId("success-name").textContent = name;
  byId("success-title").focus();
}

function nextCommands({
  name,
  secretFileName,
  fingerprint,
}: Success): [purpose: string, ...words: string[]][] {
  const densys = (command: string): string[] => [
    ...["densys", command, "--server", shellWord(SERVER)],
    nameArgument(name),
  ];
  const importKey = fingerprint
    ? ["gpg", "--export-secret-keys", fingerprint, "|", ...densys("import")]
    : [...densys("import"), secretFileName ?? "SECRET_KEY_FILE"];
  return [
    ["Read the key file", "curl", "-o", "key.bin", shellWord(fileUrl(name, "key"))],
    ["Give the densys command your secret key", ...importKey],
    ["Publish this device's IPv6 address", ...densys("announce")],
  ];
}

function copyable(what: string, text: string, ...shown: Content[]): HTMLElement {
  const block = code(...shown);
  const copy = async (): Promise<void> => {
    try {
      await navigator.clipboard.writeText(text);
      setStatus(byId("copied"), "good", `Copied ${what}.`);
    } catch {
      getSelection()?.selectAllChildren(block);
      setStatus(byId("copied"), "neutral", "The text is selected; copy it with the keyboard.");
    }
  };
  const button = element(
    "button",
    { type: "button", ariaLabel: `Copy ${what}`, onclick: copy },
    "Copy",
  );
  return element("div", { className: "copyable" }, block, button);
}
