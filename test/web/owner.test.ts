// @module-tag slow
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { encryptKey, readPrivateKey } from "openpgp";
import { expect, test } from "vitest";
import { Identity, RecoveryPhrase, seal, writeKeyExport } from "../../src/client/index.js";
import { audit, shows, useBrowser } from "../support/browser.js";
import { withCertifications } from "../support/certified-key.js";
import { concat, fixture, hex, utf16 } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { downloaded, give, openKeyFile, press, saveNewKeys } from "../support/owner-page.js";
import { pgpKey } from "../support/pgp.js";
import { person } from "../support/processes.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(["chromium"], "/owner.html", () => {
  const server = useServer();
  const visit = useBrowser();
  const pageFor = (name = "") => visit(`http://localhost:${server.port}/owner.html?name=${name}`);
  const published = (name) => server.client({ skipLog: true }).resolve(name);

  async function provisioned(identity = Identity.generate()) {
    const [name, client] = [uniqueName(), server.client()];
    await client.provision(name, identity);
    return { name, client, identity };
  }

  async function opened(identity?) {
    const owned = await provisioned(identity);
    const page = await pageFor(owned.name);
    await openKeyFile(page, owned.identity.export());
    return { ...owned, page };
  }

  test("says what is wrong with a file, and asks for a name that it lacks", async () => {
    const { name, identity } = await provisioned();
    const page = await pageFor();
    await give(page, "Choose your key file", fixture("pki/alice.gpg"));
    await shows(page, "#open-status", "is a public key");
    await give(page, "Choose another file", "Dear diary");
    await shows(page, "#open-status", "not a densys key file");
    const { privateKey } = generateKeyPairSync("ed25519");
    await give(page, "Choose another file", privateKey.export({ type: "pkcs8", format: "pem" }));
    await shows(page, "#open-status", "run densys import");
    await give(page, "Choose another file", identity.export().slice(0, 90));
    await shows(page, "#open-status", "cut off");
    await give(page, "Choose another file", utf16(identity.export().replaceAll("\n", "\r\n")));
    await shows(page, "#open-status", "which name");
    await page.keyboard.type(`${name}\n`);
    await shows(page, "#standing", "Your key file owns");
  });

  test("opens an export with a passphrase, which the next file keeps", async () => {
    const { name, identity } = await provisioned();
    const page = await pageFor();
    const file = await writeKeyExport({ name, identities: [identity] }, "sésame");
    await give(page, "Choose your key file", file);
    await page.waitForSelector("#passphrase:focus");
    await page.keyboard.type("sesame\n");
    await shows(page, "#open-status", "does not open with this passphrase");
    await audit(page, "owner-passphrase");
    await page.keyboard.type("sésame\n");
    await shows(page, "#standing", "Your key file owns");
    await press(page, "Rotate");
    expect(String((await saveNewKeys(page, "sésame")).file)).toMatch(/^-----BEGIN AGE/);

    await page.click("dialog summary");
    await page.getByLabel("The same again").fill("other");
    expect(await page.isDisabled("dialog [type=submit]")).toBe(true);
    await press(page, "Download the new key file");
    await shows(page, "#save-status", "differ");
    await audit(page, "owner-new-passphrase");
    await press(page, "Cancel");
    expect(hex((await published(name)).owner.key)).toBe(hex(identity.publicKey.key));
  }, 120_000);

  test("opens a gpg secret export, with or without a passphrase", async () => {
    const pgp = await pgpKey();
    const { name } = await provisioned(pgp.identity);
    await openKeyFile(await pageFor(name), pgp.armoredSecret);

    const privateKey = await readPrivateKey({ armoredKey: pgp.armoredSecret });
    const page = await pageFor(name);
    const file = (await encryptKey({ privateKey, passphrase: "sésame" })).write();
    await give(page, "Choose your key file", file);
    await page.waitForSelector("#passphrase:focus");
    await page.keyboard.type("sesame\n");
    await shows(page, "#open-status", "does not open with this passphrase");
    await page.keyboard.type("sésame\n");
    await shows(page, "#standing", "Your key file owns");
  });

  test("finishes a rotation whose reply was lost, and keeps the key file's tail", async () => {
    const { name, client, identity, page } = await opened();
    await client.put(name, "key", concat(identity.keyFile, "tail"), identity);
    await press(page, "Rotate");
    const [heir] = (await saveNewKeys(page)).identities;
    expect(await page.getByLabel("They are mine").isChecked()).toBe(false);
    await page.getByLabel("They are mine").check();
    let isCut = false;
    await page.route("**/densys.v1.PhonebookService/*", async (route) => {
      if (!isCut && !route.request().url().endsWith("/Rotate")) return route.continue();
      if (!isCut) await route.fetch();
      isCut = true;
      await route.abort();
    });
    await press(page, "Rotate");
    await page.waitForSelector("#dialog-status[data-state=bad]");
    await page.unrouteAll();
    await press(page, "Rotate");
    await shows(page, "#keys-status", "has new keys");
    expect(hex((await published(name)).files.key.content)).toBe(hex(concat(heir.keyFile, "tail")));
  });

  test("shows a theft, and a recovery keeps the old keys", async () => {
    const { name, client, identity, page } = await opened();
    const phrase = RecoveryPhrase.generate();
    await client.setRecoveryKey(name, identity, phrase);
    await client.put(name, "key", concat(identity.publicKey.key, randomBytes(32)), identity);
    await press(page, "Check again");
    await shows(page, "#warnings", "encryption key is not in your file");
    await client.rotate(name, identity, Identity.generate());
    await press(page, "Check again");
    await shows(page, "#standing", "No key in your file");
    await shows(page, "#changes-status", "2 changes gave the name a key that is not in your file");
    expect(await page.isVisible("#alarm")).toBe(true);
    await shows(page, "#changes", /recovery key: \w+…\s+Your key file cannot tell/);
    await audit(page, "owner-stolen");
    await press(page, "Recover");
    await page.getByLabel("Recovery phrase").fill(phrase.words.join(" "));
    await press(page, "Continue");
    const { identities } = await saveNewKeys(page);
    await press(page, "Recover the name");
    await shows(page, "#recovery-status", "The name is yours");
    await shows(page, "#changes", "You have recovered the name since");
    expect(await page.isVisible("#alarm")).toBe(false);
    expect(identities.map(({ keyFile }) => hex(keyFile))).toEqual([
      hex((await published(name)).files.key.content),
      hex(identity.keyFile),
    ]);
  });

  test("undoes a bare rotation", async () => {
    const { name, identity } = await server.provision();
    await rest(server.url).put(name, "key", Identity.generate().keyFile, identity);
    const page = await pageFor(name);
    await openKeyFile(page, identity.export(), "No key in your file");
    await press(page, "Undo the rotation");
    await press(page, "Undo the rotation");
    await shows(page, "#standing", "Your key file owns");
    await page.reload();
    await openKeyFile(page, identity.export());
    await shows(page, "#changes", "An earlier key of yours came back");
  });

  test("does not send a phrase that was put in place of the name", async () => {
    const page = await pageFor();
    await press(page, "Recover with the phrase");
    await page.keyboard.insertText(RecoveryPhrase.generate().words.join(" "));
    await press(page, "Continue");
    await shows(page, "#dialog-status", "looks like a phrase");
  });

  test("publishes only the name's public OpenPGP key, shortened if need be", async () => {
    const pgp = await pgpKey();
    const { name, page } = await opened(pgp.identity);
    const puts = [];
    page.on("request", (request) => request.url().endsWith("/Put") && puts.push(request));
    await give(page, "Publish a key", pgp.armoredSecret);
    await shows(page, "#pki-status", /secret/i);
    await give(page, "Publish a key", fixture("pki/alice.gpg"));
    await shows(page, "#pki-status", "not the key that owns this name");
    await give(page, "Publish a key", withCertifications(pgp.exported, 20_000));
    await shows(page, "dialog", "Without other people's certifications");
    await audit(page, "owner-large-key");
    await press(page, "Publish without certifications");
    await shows(page, "#pki-status", "is published");
    expect(hex((await published(name)).files.pki.content)).toBe(hex(pgp.exported));
    expect(puts.length).toBe(1);
  });

  test("opens each form of a sealed message", async () => {
    const { name, identity, page } = await opened();
    const densys = person(server);
    const sealWith = (flags, output) => async (message) =>
      (await densys(["seal", name, ...flags], message))[output];
    const forms = {
      raw: sealWith([], "bytes"),
      JSON: sealWith(["--json"], "stdout"),
      armour: sealWith(["--armor"], "stdout"),
      age: sealWith(["--age"], "bytes"),
      "armoured age": sealWith(["--age", "--armor"], "stdout"),
    };
    for (const [form, write] of Object.entries(forms)) {
      const sealed = await write(`sealed as ${form}.`);
      if (typeof sealed === "string") {
        await page.fill("#sealed", sealed);
        await press(page, "Open the message");
      } else await give(page, "Choose a file", sealed);
      await shows(page, "#letter", `sealed as ${form}.`);
    }
    await give(page, "Choose a file", seal(Identity.generate().keyFile, "not ours"));
    await shows(page, "#message-status", "sealed to another key");
    const photo = concat([0], randomBytes(5000));
    await page.fill("#sealed", Buffer.from(seal(identity.keyFile, photo)).toString("base64"));
    await press(page, "Open the message");
    await shows(page, "#message-status", "5,001 bytes");
    expect(await downloaded(page, () => press(page, "Save as a file"))).toEqual(photo);
  }, 120_000);
});
