// web/lookup/ shows a resolved name on the front page, with a form to seal a message to it. A file
// is marked as verified only if this page has checked its signature.

import { encode } from "uqr";
import type { KeyHistoryEntry, Resolved } from "../../client/index.js";
import { toHex } from "../../protocol/base/bytes.js";
import { printable } from "../../protocol/base/text.js";
import { readCertificate } from "../../protocol/pki/format/certificate.js";
import { encryptionKeyOf, FILE_NAMES, type FileName } from "../../protocol/records/files.js";
import { parseGua } from "../../protocol/records/gua.js";
import {
  type Content,
  code,
  copyable,
  element,
  fileUrl,
  isolated,
  pageUrl,
  type State,
  setStatus,
} from "../shared/dom.js";
import { sealForm } from "./seal-form.js";

type Fact = [label: Content, ...value: Content[]] | undefined | false | "";

const dates = new Intl.DateTimeFormat("en", { dateStyle: "long" });

/** A page with many thousands of rows would freeze. */
const MAX_CHANGES_SHOWN = 200;

const CHANGES: Record<KeyHistoryEntry["kind"], string> = {
  bound: "Rotation, signed by both keys",
  bare: "Bare rotation, which nothing proves",
  undo: "Undone, signed by the restored key",
  recovery: "Recovery, signed by the recovery key and the new key",
  recovery_key_set: "Recovery key set, signed by it and the owner key",
  recovery_key_replaced: "Recovery key replaced, signed by both",
  recovery_key_removed: "Recovery key removed, signed by it",
};

const SVG = "http://www.w3.org/2000/svg";
/** The blank border that the standard asks for, in modules. */
const QUIET_ZONE = 4;
const MIN_WIDTH_PX = 148;
const MIN_MODULE_PX = 3;

export function recordView(record: Resolved, history: KeyHistoryEntry[]): Content[] {
  return [contactCard(record), [sealForm(record)], details(record, history)].map((content) =>
    element("div", { className: "card" }, ...content),
  );
}

/** What people pass on and compare. */
function contactCard({ displayName, fingerprint }: Resolved): Content[] {
  const link = pageUrl(displayName);
  const ownerLink = element("a", { href: pageUrl(displayName, "owner.html") }, "Manage it");
  return [
    element("h1", {}, isolated(displayName)),
    element(
      "div",
      { className: "contact-card" },
      element(
        "div",
        {},
        element("p", { className: "hint" }, "Fingerprint, to compare with the owner's own"),
        copyable("the fingerprint", fingerprint),
        element("p", { className: "hint" }, "Link to this page"),
        copyable("the link", link),
        element("p", { className: "hint" }, "Is this your name? ", ownerLink),
      ),
      qrCode(link, "QR code of the link to this page"),
    ),
  ];
}

function details(record: Resolved, history: KeyHistoryEntry[]): Content[] {
  const hidden = history.slice(0, -MAX_CHANGES_SHOWN);
  return [
    element("h2", {}, "Keys and address"),
    facts(summaryOf(record)),
    element("h2", {}, "Files"),
    facts(FILE_NAMES.map((file) => fileFact(record, file))),
    element(
      "p",
      { className: "hint" },
      "Verified means that this page checked the owner key's signature on the file. To check without trusting this server, use ",
      code("densys resolve"),
      ".",
    ),
    element("h2", {}, "Key history"),
    history.length > 0
      ? element(
          "p",
          { className: "hint" },
          "The earlier keys are the server's word: a signed rotation names the new key, but not the old one.",
        )
      : "",
    facts([
      [
        dates.format(record.createdAt),
        "Provisioned with ",
        keyBlock((history[0]?.from ?? record.owner).key),
      ],
      hidden.length > 0 && [
        "Then",
        hidden.every(({ kind, verified }) => verified || kind === "bare")
          ? `${hidden.length} more changes`
          : mark("bad", `${hidden.length} more changes, some not verified`),
        ". For all of them, use ",
        code("densys history"),
      ],
      ...history.slice(hidden.length).map(changeFact),
    ]),
  ];
}

function summaryOf(record: Resolved): Fact[] {
  const { owner, files, address, dnsName, locked, expiresAt, undo, recovery } = record;
  const encryptionKey = encryptionKeyOf(files.key.content);
  const note = files.gua && new TextDecoder().decode(parseGua(files.gua.content).rest).trim();
  const pgpFingerprint = files.pki && readCertificate(files.pki.content).fingerprint;
  return [
    ["Transparency log", logMark(record)],
    ["Signing key", copyableKey("the signing key", owner.key)],
    ["Scheme", owner.scheme === "ed25519" ? "Ed25519" : "EdDSA-BLAKE2b"],
    encryptionKey.length > 0 && [
      "Encryption key",
      copyableKey("the encryption key", encryptionKey),
    ],
    recovery && ["Recovery key", copyableKey("the recovery key", recovery.key)],
    pgpFingerprint && [
      "OpenPGP fingerprint",
      copyable(
        "the OpenPGP fingerprint",
        pgpFingerprint,
        pgpFingerprint.replace(/.{4}(?!$)/g, "$& "),
      ),
    ],
    files.pki?.revoked && [
      "OpenPGP key",
      mark("bad", "Revoked by its own signature. Do not use this key."),
    ],
    address && ["Address", copyable("the address", address)],
    note && [
      "With the address",
      ...note.split(/\r?\n/).map((line) => element("div", { dir: "auto" }, printable(line))),
    ],
    dnsName && ["Host name", copyable("the host name", dnsName)],
    ["Lock", locked ? "Locked: replay-proof writes only" : "Not locked"],
    ["Expires", `${dates.format(expiresAt)}, unless it is used`],
    undo && [
      "Undo",
      `The previous key can take the name back until ${dates.format(undo.deadline)}`,
    ],
  ];
}

function logMark({ logged, witnesses }: Resolved): HTMLElement {
  if (!logged) return mark("caution", "Not logged");
  if (witnesses === 0) return mark("good", "Logged, with no witness");
  return mark(
    "good",
    `Logged, signed by ${witnesses} ${witnesses === 1 ? "witness" : "witnesses"}`,
  );
}

function fileFact({ displayName, files }: Resolved, file: FileName): Fact {
  const found = files[file];
  if (!found) return [code(file), mark("neutral", "Not published")];
  const link = element("a", { href: fileUrl(displayName, file) }, code(file));
  const size = `, ${found.content.length} bytes`;
  return [
    link,
    found.verified
      ? mark("good", `Verified${size}`)
      : mark("caution", `Not verified (no proof)${size}`),
  ];
}

function changeFact({ kind, verified, time, to, recoveryKey }: KeyHistoryEntry): Fact {
  const verdict =
    kind === "bare" || verified
      ? mark(verified ? "good" : "caution", CHANGES[kind])
      : mark("bad", "False signatures, or a gap in the history");
  const key = kind === "recovery" ? to.key : (recoveryKey ?? to.key);
  return [dates.format(time), verdict, keyBlock(key)];
}

function keyBlock(key: Uint8Array): HTMLElement {
  return element("code", { className: "key" }, toHex(key));
}

function copyableKey(what: string, key: Uint8Array): HTMLElement {
  return copyable(what, toHex(key), element("span", { className: "key" }, toHex(key)));
}

function mark(state: State, text: string): HTMLElement {
  const status = element("span", { className: "status" });
  setStatus(status, state, text);
  return status;
}

function facts(list: Fact[]): HTMLElement {
  const rows = list.flatMap((fact) =>
    fact ? [element("dt", {}, fact[0]), element("dd", {}, ...fact.slice(1))] : [],
  );
  return element("dl", { className: "facts" }, ...rows);
}

/** Black on white in either colour scheme, since not every scanner reads the reverse. */
function qrCode(text: string, description: string): SVGElement {
  const { size, data } = encode(text, { border: QUIET_ZONE });
  const squares = data.flatMap((row, y) =>
    row.map((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : "")),
  );
  const image = shape("svg", {
    class: "qr",
    role: "img",
    "aria-label": description,
    viewBox: `0 0 ${size} ${size}`,
    width: size * Math.max(MIN_MODULE_PX, Math.ceil(MIN_WIDTH_PX / size)),
    "shape-rendering": "crispEdges",
  });
  image.append(
    shape("rect", { width: size, height: size, fill: "#fff" }),
    shape("path", { d: squares.join(""), fill: "#000" }),
  );
  return image;
}

function shape(tag: string, attributes: Record<string, string | number>): SVGElement {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  return made;
}
