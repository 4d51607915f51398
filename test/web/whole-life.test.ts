// @module-tag slow
import { base32nopad } from "@scure/base";
import { expect, test } from "vitest";
import { armor, RecoveryPhrase, readKeyExport, seal } from "../../src/client/index.js";
import { audit, shows, useBrowser } from "../support/browser.js";
import { hex } from "../support/files.js";
import {
  downloaded,
  give,
  openKeyFile,
  openPgpKeyOf,
  press,
  saveNewKeys,
} from "../support/owner-page.js";
import { confirmPhrase } from "../support/phrase-page.js";
import { failureOf, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const NAME = "Þóra & <b>co";
const LETTER = "Meet me at <i>noon</i>.";

/** As bytes and in each text form, wherever in a longer base64 text it may start. */
function spellingsOf(secret) {
  const bytes = Buffer.from(secret);
  const base64 = [0, 1, 2].flatMap((skip) =>
    ["base64", "base64url"].map((form) => bytes.subarray(skip).toString(form).slice(0, -4)),
  );
  return [bytes, hex(bytes), hex(bytes).toUpperCase(), base32nopad.encode(bytes), ...base64];
}

describeWith(["chromium"], "a name's whole life in the browser", () => {
  const server = useServer();
  const visit = useBrowser();

  test("needs no terminal, and no request holds a secret", { timeout: 240_000 }, async () => {
    const origin = `http://localhost:${server.port}`;
    const requests = [];
    const page = await visit(`${origin}/prov.html`, {
      prepare: (fresh) => fresh.context().on("request", (request) => requests.push(request)),
    });
    const published = () => server.client({ skipLog: true }).resolve(NAME);
    const close = () => Promise.all([page.waitForEvent("load"), press(page, "Close the key file")]);
    const keyFile = async () => hex((await published()).files.key.content);

    await page.fill("#name", NAME);
    await page.click("#generate");
    const firstFile = await downloaded(page, () => page.click("#save"));
    const [first] = (await readKeyExport(firstFile)).identities;
    await page.check("#saved");
    await page.click("#submit");
    await page.waitForSelector("#success");
    const letter = armor("box", seal(await published(), LETTER));

    await page.goto(`${origin}/owner.html?${new URLSearchParams({ name: NAME })}`);
    await audit(page, "owner-entrance");
    await openKeyFile(page, firstFile);
    await shows(page, "#title", NAME);
    await shows(page, "#changes-status", "explain every change");
    await audit(page, "owner-desk");

    const pgp = await openPgpKeyOf(first);
    await give(page, "Publish a key", pgp.publicKey);
    await shows(page, "dialog", "become public");
    await press(page, "Publish");
    await shows(page, "#pki-status", "is published");
    expect((await published()).files.pki.verified).toBe(true);
    await give(page, "Update or revoke", pgp.revocationCertificate);
    await shows(page, "dialog", "cannot be taken back");
    await audit(page, "owner-revoke");
    await press(page, "Revoke for good");
    await shows(page, "#pki-status", "revocation is published");
    expect((await published()).files.pki.revoked).toBe(true);
    await press(page, "Remove");
    await press(page, "Remove");
    await shows(page, "#pki-status", "removed");
    expect((await published()).files.pki).toBeUndefined();

    await press(page, "Lock");
    await shows(page, "#lock-status", "is locked");
    expect((await published()).locked).toBe(true);
    await press(page, "Unlock");
    await press(page, "Unlock");
    await shows(page, "#lock-status", "is unlocked");
    expect((await published()).locked).toBe(false);

    await press(page, "Set up recovery");
    await audit(page, "owner-phrase");
    expect((await published()).recovery).toBeUndefined();
    const words = await confirmPhrase(page);
    await shows(page, "#recovery-status", "is set up");

    await press(page, "Rotate");
    expect(await page.isDisabled("dialog [type=submit]")).toBe(true);
    const second = await saveNewKeys(page);
    expect(await keyFile()).toBe(hex(first.keyFile));
    await audit(page, "owner-rotate");
    await press(page, "Rotate");
    await shows(page, "#keys-status", "has new keys");
    expect(await keyFile()).toBe(hex(second.identities[0].keyFile));
    await shows(page, "#changes", /^Rotated/);
    await shows(page, "#changes-status", "explain every change");

    await close();
    await openKeyFile(page, second.file);
    await page.fill("#sealed", letter);
    await press(page, "Open the message");
    await shows(page, "#letter pre", LETTER);
    await shows(page, "#changes-status", "that your file cannot explain");
    await audit(page, "owner-letter");

    await close();
    await press(page, "Recover with the phrase");
    await page
      .getByLabel("Recovery phrase")
      .fill(words.with(6, words[6] === "zoo" ? "act" : "zoo").join(" "));
    await press(page, "Continue");
    await shows(page, "#dialog-status", "word 7 is wrong");
    await audit(page, "owner-recover");
    await page.getByLabel("Recovery phrase").fill(words.join("\n").toUpperCase());
    await press(page, "Continue");
    const third = await saveNewKeys(page);
    expect(await keyFile()).toBe(hex(second.identities[0].keyFile));
    await press(page, "Recover the name");
    await shows(page, "#standing", "Your key file owns");
    expect(await keyFile()).toBe(hex(third.identities[0].keyFile));

    await press(page, "Replace the phrase");
    await page.getByLabel("Recovery phrase").fill(words.join(" "));
    await press(page, "Continue");
    const newWords = await confirmPhrase(page);
    await shows(page, "#recovery-status", "new phrase is in force");
    await shows(page, "#delete", "Remove the phrase first");
    await press(page, "Remove the phrase");
    await page.getByLabel("Recovery phrase").fill(newWords.join(" "));
    await press(page, "Remove the phrase");
    await shows(page, "#recovery-status", "is removed");

    await press(page, "Delete the name");
    expect(await page.isDisabled("dialog [type=submit]")).toBe(true);
    await page.getByLabel("Type the name").fill(NAME.toLowerCase());
    await audit(page, "owner-delete");
    await press(page, "Delete for good");
    await shows(page, "#standing", "Nobody has this name");
    await shows(page, "#changes", /^Deleted/);
    await audit(page, "owner-deleted");
    expect((await failureOf(published())).reason).toBe("name_not_found");

    const sent = Buffer.concat(
      requests.flatMap((request) => [
        Buffer.from(decodeURIComponent(request.url()) + JSON.stringify(request.headers())),
        request.postDataBuffer() ?? Buffer.of(),
      ]),
    );
    const wasSent = (bytes) => spellingsOf(bytes).some((spelling) => sent.includes(spelling));
    const identities = [...second.identities, ...third.identities];
    const recoveryKeys = [words, newWords].map((phrase) =>
      RecoveryPhrase.parse(phrase.join(" ")).keyFor(NAME),
    );
    // The search finds what was sent: each public key.
    const all = [...identities, ...recoveryKeys];
    expect(all.map(({ publicKey }) => wasSent(publicKey.key))).toEqual(Array(5).fill(true));
    const secrets = [
      ...all.map(({ seed }) => seed),
      ...identities.map(({ encryptionSecret }) => encryptionSecret),
      ...[words, newWords].flatMap((phrase) => [phrase.join(" "), phrase.join("\n").toUpperCase()]),
      LETTER,
    ];
    expect(secrets.filter(wasSent)).toEqual([]);
    expect([...new Set(requests.map((request) => new URL(request.url()).origin))]).toEqual([
      origin,
    ]);
    const stored = await page.context().storageState({ indexedDB: true });
    expect([stored, await page.evaluate("sessionStorage.length")]).toEqual([
      { cookies: [], origins: [] },
      0,
    ]);
  });
});
