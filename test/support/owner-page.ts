import { readFileSync } from "node:fs";
import * as openpgp from "openpgp";
import { readKeyExport } from "../../src/client/index.js";
import { shows } from "./browser.js";
import { concat, tempFile } from "./files.js";

/** Presses a button of the open dialog, or else of the page. */
export async function press(page, name) {
  const dialog = page.locator("dialog[open]");
  const within = (await dialog.count()) ? dialog : page;
  await within.getByRole("button", { name, exact: true }).click();
}

/** Presses a button that asks for a file, and gives it one. */
export async function give(page, button, content, fileName?) {
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), press(page, button)]);
  await chooser.setFiles(tempFile(content, fileName));
}

/** The file that `click` downloads. */
export async function downloaded(page, click) {
  const [download] = await Promise.all([page.waitForEvent("download"), click()]);
  return readFileSync(await download.path());
}

export async function saveNewKeys(page, passphrase?) {
  await page.waitForSelector("dialog .notice");
  const file = await downloaded(page, () => press(page, "Download the new key file"));
  await page.getByLabel("I have put the file somewhere safe").check();
  return { file, ...(await readKeyExport(file, passphrase)) };
}

export async function openKeyFile(page, file, standing = "Your key file owns") {
  await give(page, "Choose your key file", file);
  await shows(page, "#standing", standing);
}

/** An OpenPGP key whose primary key is the identity's, and its revocation certificate. */
export async function openPgpKeyOf({ seed, publicKey }) {
  const options = { userIDs: [{ name: "Test" }], date: new Date(Date.now() - 60_000) };
  const { privateKey } = await openpgp.generateKey({ ...options, subkeys: [], format: "object" });
  privateKey.keyPacket.privateParams.seed = seed;
  privateKey.keyPacket.publicParams.Q = concat([0x40], publicKey.key);
  await privateKey.keyPacket.computeFingerprintAndKeyID();
  return openpgp.reformatKey({ ...options, privateKey });
}
