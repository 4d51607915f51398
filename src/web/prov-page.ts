// The script of prov.html, which provisions a name. A test limits its size, so it imports single
// files of client/ and not the whole library.

import { type Claim, claimOfRecord } from "../client/claims/claim.js";
import type { Identity, OpenPgpKey, PublicKey } from "../client/index.js";
import { Connection } from "../client/net/connection.js";
import { writeBound } from "../client/owner/bound-write.js";
import { OPENER_PARAMETER, type ProvisionedMessage } from "../client/owner/popup.js";
import {
  checkIsOurs,
  claimName,
  keyToPublish,
  type ProvisionOptions,
  publicKeyOf,
} from "../client/owner/provision.js";
import { SCHEMES } from "../protocol/base/eddsa.js";
import { hasReason } from "../protocol/base/errors.js";
import { foldName } from "../protocol/names/name.js";
import type { FileName } from "../protocol/records/files.js";
import { CaptchaField } from "./provision/captcha-field.js";
import { KeyField } from "./provision/key-field.js";
import { keyTextFromUrl } from "./provision/key-text.js";
import { MadeKey } from "./provision/made-key.js";
import { NameField } from "./provision/name-field.js";
import { showSuccess } from "./provision/success.js";
import { byId, type Content, element, fileUrl, SERVER, sentence, setStatus } from "./shared/dom.js";

const parameters = new URLSearchParams(location.search);
const connection = new Connection({ server: SERVER, retries: 1 });
const submit = byId<HTMLButtonElement>("submit");
const failure = byId("failure");
const invite = byId<HTMLInputElement>("invite");
let isSubmitting = false;

const name = new NameField(connection, refresh);
const made = new MadeKey(name, refresh);
const key = new KeyField(made, refresh);
const captcha = new CaptchaField(refresh);
const application = openerOrigin();

prefill();
invite.addEventListener("input", refresh);
byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  void provision();
});

function prefill(): void {
  name.input.value = parameters.get("name") ?? "";
  key.input.value = keyTextFromUrl(parameters.get("key") ?? "");
  const scheme = parameters.get("scheme")?.toLowerCase().replace("_", "-") || "ed25519";
  // An unknown scheme selects nothing: a guess would tie the name to a key that cannot sign.
  key.scheme.value = SCHEMES.find((known) => known === scheme) ?? "";
  byId<HTMLDetailsElement>("advanced").open = Boolean(parameters.get("scheme"));
  name.check();
  key.check();
  if (!application) return;
  key.freeze();
  byId("opener").hidden = false;
  byId("opener").append(
    element("strong", {}, application),
    " supplied this key, so it will control the name. Go on only if you trust it.",
  );
}

/** The application that opened this page as a pop-up. The result goes to this origin alone. */
function openerOrigin(): string | undefined {
  const origin = parameters.get(OPENER_PARAMETER) ?? "";
  if (!window.opener || !URL.canParse(origin) || new URL(origin).origin !== origin)
    return undefined;
  // Anyone can write the parameter, and we are about to show it as a fact.
  const referrer = URL.canParse(document.referrer) ? new URL(document.referrer).origin : origin;
  return referrer === origin ? origin : undefined;
}

function whatIsMissing(): string | undefined {
  if (!name.isFree) return "Choose a free name first.";
  if (!key.owner) return "Make a key, or give your public key.";
  if (!key.scheme.value) return "Choose the key's signature scheme first.";
  if (made.isUnsaved) return "Save your secret key first.";
  if (captcha.needsInvite) return invite.value.trim() ? undefined : "Enter your invite token.";
  return captcha.answer ? undefined : "Waiting for the CAPTCHA.";
}

function refresh(): void {
  made.refresh();
  if (name.isFree && key.owner) captcha.start();
  byId("invite-field").hidden = !captcha.needsInvite;
  byId("captcha-field").hidden = captcha.needsInvite;
  const missing = whatIsMissing();
  byId("missing").textContent = isSubmitting ? "Provisioning…" : (missing ?? "");
  submit.disabled = missing !== undefined;
}

async function provision(): Promise<void> {
  const { owner, pki, openPgp } = key;
  const secretFileName = made.fileName;
  if (isSubmitting || whatIsMissing() || !owner) return;
  isSubmitting = true;
  setStatus(failure, "neutral");
  refresh();
  try {
    const notes: Content[][] = [];
    const displayName = await provisionName(connection, name.input.value, owner, {
      captcha: captcha.answer,
      inviteToken: invite.value.trim(),
      onWarning: (warning) => notes.push(sentence(warning)),
    });
    const files: FileName[] = ["key"];
    try {
      if (pki) {
        await publish(displayName, pki);
        files.push("pki");
      }
    } catch (error) {
      notes.push([
        "The name is yours, but the OpenPGP key was not published. ",
        ...sentence(error),
      ]);
    }
    showSuccess({ name: displayName, owner, secretFileName, openPgp, files, notes });
    const message: ProvisionedMessage = { type: "densys:provisioned", name: displayName };
    if (application) window.opener?.postMessage(message, application);
  } catch (error) {
    showFailure(error);
  } finally {
    isSubmitting = false;
    refresh();
  }
}

async function publish(provisioned: string, { content }: OpenPgpKey): Promise<void> {
  const body = Uint8Array.from(content);
  const response = await fetch(fileUrl(provisioned, "pki"), { method: "POST", body });
  if (!response.ok) throw new Error((await response.text()).trim());
}

/** Whatever went wrong, what was typed stays. */
function showFailure(error: unknown): void {
  if (hasReason(error, "captcha_failed")) {
    setStatus(
      failure,
      "bad",
      "The CAPTCHA had expired. Once it has passed again, press the button.",
    );
    captcha.restart();
  } else if (hasReason(error, "unreachable", "unavailable")) {
    setStatus(
      failure,
      "bad",
      "The server is not answering. Nothing you entered is lost; try again in a moment.",
    );
  } else {
    setStatus(failure, "bad", ...sentence(error));
  }
  if (hasReason(error, "bad_invite")) {
    captcha.needsInvite = true;
    invite.focus();
  }
  if (hasReason(error, "name_taken", "look_alike", "name_blocked", "invalid_name")) {
    name.check();
    name.input.focus();
  }
}

/**
 * `Densys.provision` without pins or the log. They would make the page larger, and protect nothing
 * in code that comes from the server. Gives the name as it is displayed.
 */
async function provisionName(
  connection: Connection,
  name: string,
  owner: Identity | PublicKey,
  options: ProvisionOptions,
): Promise<string> {
  await claimName(connection, name, publicKeyOf(owner), options);
  let displayName = name;
  const read = async (): Promise<Claim> => {
    const { record } = await connection.call((rpc, call) => rpc.getRecord({ name }, call));
    displayName = record?.displayName ?? name;
    return claimOfRecord(foldName(name), record);
  };
  const claim = await read();
  checkIsOurs(claim, publicKeyOf(owner));
  const plan = keyToPublish(claim, owner);
  if (plan) await writeBound(connection, { signer: plan.signer, read, change: () => plan.change });
  return displayName;
}
