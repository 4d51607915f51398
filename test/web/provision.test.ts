// @module-tag slow
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text as readText } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { Identity, RecoveryPhrase, readKeyExport } from "../../src/client/index.js";
import { audit, shows, useBrowser } from "../support/browser.js";
import { fixture, hex, utf16 } from "../support/files.js";
import { ALICE_KEY } from "../support/pgp.js";
import { confirmPhrase } from "../support/phrase-page.js";
import { person } from "../support/processes.js";
import { INVITE, launch, uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const KEY = hex(Identity.generate().publicKey.key);

describeWith(["chromium"], "/prov.html", () => {
  const server = useServer({ captchaCost: 50 });
  const visit = useBrowser();
  const open = (query, options, on = server) =>
    visit(`http://localhost:${on.port}/prov.html?${query}`, options);
  const isGreen = async (page) => (await page.getAttribute("#name", "data-state")) === "good";

  async function finish(page, name) {
    await page.click("#submit");
    await shows(page, "#success-title", `${name} is yours`);
    await page.waitForSelector("#success");
    return server.client().resolve(name);
  }

  test.each([
    ["funштraße", "f67d78fbc759dd1500b8461f9a0a35263c5b84ca4562009ea6f78533bd2719af"],
    ["Þrændalög", "BD1BCF51EB6D4C697BBA9AEB8E6278C98370CA740DF34A708D3FDC19F0002873"],
  ])("provisions the published URL for %s, by keyboard", async (name, key) => {
    const page = await open(`name=${name}&key=${key}`, {
      permissions: ["clipboard-read", "clipboard-write"],
    });
    await shows(page, "#captcha-status", "Passed");
    await audit(page, "ready");
    await page.press("#name", "Enter");
    await page.waitForSelector("#success-title:focus");
    expect(hex((await server.client().resolve(name)).owner.key)).toBe(key.toLowerCase());
    await page.keyboard.press("Tab");
    await page.keyboard.press("Enter");
    await shows(page, "#urls", /^\S+\/key\s+Copied\s+Copied the key URL.$/);
    await shows(page, "#fingerprint", (await server.client().resolve(name)).fingerprint);
    expect(await page.getAttribute("#recovery a", "href")).toContain("/owner.html?name=");
    await page.getByText("Use it from a terminal").click();
    expect((await fetch(await page.evaluate("navigator.clipboard.readText()"))).status).toBe(200);
    await audit(page, "success");
  });

  test("asks for a token where names are by invitation only", async () => {
    const closed = await launch({ inviteOnly: "on" });
    onTestFinished(() => closed.stop());
    const empty = await open("", {}, closed);
    await empty.waitForSelector("#invite");
    expect(await empty.isVisible("#captcha-field")).toBe(false);
    const page = await open(`name=guest&key=${KEY}`, {}, closed);
    await shows(page, "#missing", "Enter your invite token");
    expect(await page.isVisible("#captcha-field")).toBe(false);
    await page.fill("#invite", "a guess");
    await page.click("#submit");
    await shows(page, "#failure", /invite token is wrong/);
    await audit(page, "invitation");
    await page.fill("#invite", ` ${INVITE} `);
    await page.click("#submit");
    await page.waitForSelector("#success");
    expect(hex((await closed.client().resolve("guest")).owner.key)).toBe(KEY);
  });

  test("loads at most 100 kB, all from its own origin", async () => {
    const requests = [];
    const page = await open(`name=${uniqueName()}&key=${KEY}`, {
      prepare: (fresh) => fresh.on("requestfinished", (request) => requests.push(request)),
    });
    await shows(page, "#captcha-status", "Passed");
    const sizes = await Promise.all(
      requests.map(async (request) => (await request.sizes()).responseBodySize),
    );
    const total = sizes.reduce((sum, size) => sum + size);
    expect([total > 20_000, total <= 100_000], `${total} bytes`).toEqual([true, true]);
    expect(new Set(requests.map((request) => new URL(request.url()).origin)).size).toBe(1);
    expect((await server.fetch("/prov.html")).headers.get("content-security-policy")).toMatch(
      /^default-src 'none'; script-src 'self';/,
    );
  });

  test("reads a key in each form, and says what is wrong with others", async () => {
    const base64 = Buffer.from(
      "f67d78fbc759dd1500b8461f9a0a35263c5b84ca4562009ea6f78533bd2719af",
      "hex",
    ).toString("base64");
    expect(base64).toContain("+");
    const page = await open(`key=${base64}&scheme=eddsa-blake2b`);
    await shows(page, "#key-status", "valid public key");
    expect(await page.isVisible("#scheme")).toBe(true);
    for (const [typed, verdict] of [
      [KEY.slice(2), "is 31 bytes"],
      [KEY.toUpperCase().replace(/..../g, "$& "), "valid public key"],
      ["00".repeat(32), "not a curve point"],
      [Identity.generate().export(), "secret key"],
      [`40${KEY}`, "valid public key"],
    ]) {
      await page.fill("#key", typed);
      await shows(page, "#key-status", verdict);
    }
    expect(await page.isDisabled("#submit")).toBe(true);
    const name = uniqueName();
    await page.fill("#name", name);
    expect((await finish(page, name)).owner.scheme).toBe("eddsa-blake2b");
  });

  test.each(["pasted", "dropped", "opened"])(
    "takes an OpenPGP key that is %s, and publishes it",
    async (how) => {
      const name = uniqueName();
      const page = await open(`name=${name}`);
      if (how === "pasted")
        await page.fill("#key", fixture("pki/armor-text-around.asc").toString());
      if (how === "opened")
        await page.setInputFiles("#key-file", {
          name: "a.asc",
          mimeType: "text/plain",
          buffer: utf16(fixture("pki/armor.asc")),
        });
      if (how === "dropped") {
        const dataTransfer = await page.evaluateHandle(
          (bytes) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([Uint8Array.from(bytes)], "alice.gpg"));
            return transfer;
          },
          [...fixture("pki/alice.gpg")],
        );
        await page.dispatchEvent("#key", "drop", { dataTransfer });
      }
      await shows(page, "#key-status", /OpenPGP key \w{40}/);
      await audit(page, "openpgp");
      const { owner, files } = await finish(page, name);
      expect([hex(owner.key), hex(files.pki.content)]).toEqual([
        hex(ALICE_KEY),
        hex(fixture("pki/alice.gpg")),
      ]);
      await shows(page, "#urls", /\/key\s+Copy\s+\S+\/pki\s+Copy\s*$/);
    },
  );

  const SSH = fixture("tried/ssh.pub").toString().trim();
  const PEM = fixture("tried/pub.pem").toString();
  const sshBody = SSH.split(" ")[1];
  test.each([
    ["OpenSSH", `${SSH} me@laptop\n`, sshBody],
    [
      "RFC 4716",
      `---- BEGIN SSH2 PUBLIC KEY ----\r\nComment: "eddsa-key"\r\n${sshBody.replace(/.{64}/, "$&\r\n")}\r\n---- END SSH2 PUBLIC KEY ----`,
      sshBody,
    ],
    ["PEM", PEM, PEM.split("\n")[1]],
  ])("takes a key in %s form, which is always Ed25519", async (_form, text, base64) => {
    const name = uniqueName();
    const key = Buffer.from(base64, "base64").subarray(-32);
    const page = await open(`name=${name}&scheme=eddsa-blake2b`);
    await page.setInputFiles("#key-file", {
      name: "k",
      mimeType: "text/plain",
      buffer: utf16(text),
    });
    await expect.poll(() => page.inputValue("#key")).toBe(hex(key));
    await page.fill("#key", text);
    const { owner } = await finish(page, name);
    expect([owner.scheme, hex(owner.key)]).toEqual(["ed25519", hex(key)]);
  });

  test("does not list a pki file that failed to publish", async () => {
    const name = uniqueName();
    const page = await open(`name=${name}`);
    await page.route("**/pki", (route) => route.abort());
    await page.fill("#key", fixture("pki/armor.asc").toString());
    await finish(page, name);
    await shows(page, "#success-notes", "was not published");
    expect(await page.innerText("#urls")).not.toContain("/pki");
  });

  test("asks for a new download when the name changes, and sets recovery up", async () => {
    const name = `Zoë/${uniqueName()}`;
    const page = await visit(`http://localhost:${server.port}/`);
    await page.click(".main-action a");
    await page.click("#generate");
    expect([await page.isDisabled("#save"), await page.isVisible("#scheme")]).toEqual([
      true,
      false,
    ]);
    const save = async (chosen) => {
      await page.fill("#name", chosen);
      const [file] = await Promise.all([page.waitForEvent("download"), page.click("#save")]);
      await page.check("#saved");
      return file;
    };
    await save(uniqueName());
    await page.fill("#name", name);
    await shows(page, "#save-status", "earlier name");
    await shows(page, "#missing", "Save your secret key");
    await audit(page, "renamed");
    const file = await save(name);
    expect(file.suggestedFilename()).toContain(`densys-${name.replace("/", "-")}-`);
    const saved = readFileSync(await file.path(), "utf8");
    const { identities, ...label } = await readKeyExport(saved);
    expect(label).toEqual({ name, server: `http://localhost:${server.port}` });
    expect(Identity.parse(saved).export()).toBe(identities[0].export());
    await shows(page, "#fingerprint", (await finish(page, name)).fingerprint);
    await audit(page, "success-made");

    await page.getByText("Set up recovery").click();
    await page.waitForSelector(".phrase");
    await audit(page, "phrase");
    const words = await confirmPhrase(page, (word) => `${word}x`);
    await shows(page, "#recovery", "is wrong");
    await audit(page, "phrase-check");
    expect((await server.client().resolve(name)).recovery).toBeFalsy();
    await page.getByText("Show the words again").click();
    expect(await confirmPhrase(page, (word) => ` ${word.toUpperCase()}`)).toEqual(words);
    await shows(page, "#recovery-status", "is set up");
    await server.client().recover(name, RecoveryPhrase.parse(words.join(" ")), Identity.generate());
  });

  test("makes a key whose secret must be saved, stays in the browser, and imports", async () => {
    const [name, sent] = [uniqueName(), []];
    const page = await open("", {
      prepare: (fresh) =>
        fresh.on("request", (request) => sent.push(request.url(), request.postDataBuffer() ?? "")),
    });
    await audit(page, "empty");
    await page.fill("#name", name);
    await page.click("#generate");
    await shows(page, "#captcha-status", "Passed");
    expect([await page.isDisabled("#submit"), await page.isDisabled("#saved")]).toEqual([
      true,
      true,
    ]);
    await audit(page, "generated");
    const [download] = await Promise.all([page.waitForEvent("download"), page.click("#save")]);
    await page.check("#saved");
    await finish(page, name);

    const [densys, path] = [person(server), await download.path()];
    await densys(["import", name, path]);
    expect((await densys(["open", name], (await densys(["seal", name], "hi")).bytes)).stdout).toBe(
      "hi",
    );
    const { seed, encryptionSecret, publicKey } = JSON.parse(readFileSync(path, "utf8"));
    const traffic = sent.map((part) => `${part} ${hex(part)}`).join();
    expect([publicKey, seed, encryptionSecret].map((value) => traffic.includes(value))).toEqual([
      true,
      false,
      false,
    ]);
  });

  test("says why a name is not free, and never lets an earlier answer win", async () => {
    await server.provision("alice");
    await server.provision("שלום עולם!");
    const page = await open(`key=${KEY}`);
    for (const [name, reason] of [
      ["ALICE", "is taken"],
      ["аlice", "looks like the existing name “alice”"],
      ["..", "folds to"],
      ["שלום עולם!", "is taken"],
    ]) {
      await page.fill("#name", name);
      await shows(page, "#name-status", reason);
      expect([await isGreen(page), await page.isDisabled("#submit")]).toEqual([false, true]);
    }
    await audit(page, "taken");

    const held = new Promise((hold) => page.route("**/CheckName", hold, { times: 1 }));
    await page.fill("#name", "alic");
    const slow = await held;
    await page.fill("#name", "alice");
    await shows(page, "#name-status", "is taken");
    await Promise.all([slow.request().response(), slow.continue()]);
    await page.waitForTimeout(200);
    expect(await isGreen(page)).toBe(false);
  });

  test("waits for an input method to finish composing", async () => {
    const page = await open("name=free");
    await shows(page, "#name-status", "is free");
    await page.focus("#name");
    const session = await page.context().newCDPSession(page);
    await session.send("Input.imeSetComposition", {
      text: "やま",
      selectionStart: 2,
      selectionEnd: 2,
    });
    await page.waitForTimeout(500);
    expect(await isGreen(page)).toBe(false);
    await session.send("Input.insertText", { text: "山" });
    await shows(page, "#name-status", "is free");
    expect(await page.inputValue("#name")).toContain("山");
  });

  test("keeps what was typed through a taken name, an expired challenge and a server that is down", async () => {
    const [first, second] = [uniqueName(), uniqueName()];
    const page = await open(`name=${first}&key=${KEY}`);
    const fails = async (message, name) => {
      await page.click("#submit");
      await shows(page, "#failure", message);
      expect([await page.inputValue("#name"), await page.inputValue("#key")]).toEqual([name, KEY]);
    };
    await shows(page, "#captcha-status", "Passed");
    await server.provision(first);
    await fails("is taken", first);

    await page.fill("#name", second);
    server.clock.offset += 700_000;
    await fails("had expired", second);
    await shows(page, "#captcha-status", "Passed");

    await page.context().setOffline(true);
    await fails("not answering", second);
    await audit(page, "down");
    await page.context().setOffline(false);
    await finish(page, second);
  });

  test.each([
    ["turnstile", "https://challenges.cloudflare.com/turnstile/v0/api.js"],
    ["hcaptcha", "https://js.hcaptcha.com/1/api.js"],
  ])("shows %s, here a stand-in, while densys provision waits", async (captcha, script) => {
    const standIn = createServer(async (request, response) =>
      response.end(
        JSON.stringify({ success: (await readText(request)).includes("response=for-site&") }),
      ),
    );
    await new Promise((listening) => standIn.listen(0, "127.0.0.1", listening));
    const hosted = await launch({
      captcha,
      captchaSiteKey: "site",
      captchaSecret: "shh",
      captchaVerifyUrl: `http://127.0.0.1:${standIn.address().port}`,
    });
    onTestFinished(() => standIn.close() && hosted.stop());
    const waiting = person(hosted).start(["provision", "zoë"]);
    await expect.poll(() => waiting.stderr, { timeout: 20_000 }).toContain("/prov.html?");

    const body = `
      window.${captcha} = { render(container, { sitekey, callback }) {
        container.append(Object.assign(document.createElement("button"), { id: "human", type: "button", textContent: "Human", onclick: () => callback("for-" + sitekey) }));
      } };
      window[new URL(document.currentScript.src).searchParams.get("onload")]();`;
    const prepare = (fresh) =>
      fresh.route(/^https:/, (route) =>
        route.request().url().startsWith(script)
          ? route.fulfill({ body, contentType: "text/javascript" })
          : route.abort(),
      );
    const page = await open(/prov\.html\?(.*)/.exec(waiting.stderr)[1], { prepare }, hosted);
    await page.click("#human");
    await page.click("#submit");
    expect(await waiting.ended).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("64 bytes, verified"),
    });
  });
});
