import { expect, test } from "vitest";
import { audit, shows, useBrowser } from "../support/browser.js";
import { hex } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(["chromium"], "the front page", () => {
  const server = useServer({ dnsZone: "names.example" });
  const visit = useBrowser();

  test("shows a name's keys, files and history", async () => {
    const { name, identity: first } = await server.provision("Þrændalög");
    const { identity, exported, fingerprint } = await pgpKey();
    await server.client().rotate(name, first, identity.withEncryptionKey());
    await server.client().put(name, "gua", "::1\nport 22", identity);
    await rest(server.url).put(name, "pki", exported);
    await server.client().lock(name, identity);

    const page = await visit(server.url);
    await audit(page, "front");
    await page.fill("#name", "ÞRÆNDALÖG");
    await page.keyboard.press("Enter");
    await shows(page, "#status", "Found Þrændalög");
    const shown = await page.innerText("#result");
    for (const fact of [
      hex(identity.publicKey.key),
      hex(first.publicKey.key),
      fingerprint.slice(0, 4),
      "::1",
      "Locked",
      "unless it is used",
      "signed by both keys",
    ]) {
      expect(shown).toContain(fact);
    }
    expect(shown).toMatch(/key\s+Verified.*pki\s+Not verified.*gua\s+Verified/s);
    await audit(page, "record");

    await page.fill("#name", "nobody");
    await page.keyboard.press("Enter");
    await page.click("#status a");
    await shows(page, "#name-status", "is free");
  });

  test("markup in a name or a file is only ever text", async () => {
    const name = `<img src=x onerror="alert(1)"></bdi><b>'&amp;`;
    const page = await visit(`${server.url}/prov.html?${new URLSearchParams({ name })}`);
    const { identity } = await pgpKey();
    await page.fill("#key", hex(identity.publicKey.key));
    await page.click("#submit");
    await shows(page, "#success-name", name);
    expect(await page.locator("main img, main b").count()).toBe(0);
    await server.client().put(name, "gua", "::1\n<script>alert(2)</script>", identity);
    await page.click("#lookup-link");
    await shows(page, "#result h1", name);
    expect(await page.innerText("#result")).toContain("<script>alert(2)</script>");
    expect(await page.locator("main img, main b, main script").count()).toBe(0);
    await audit(page, "markup");
  });
});
