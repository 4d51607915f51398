import { readFileSync } from "node:fs";
import jsQR from "jsqr";
import { expect, test } from "vitest";
import { Identity, RecoveryPhrase } from "../../src/client/index.js";
import { audit, shows, useBrowser } from "../support/browser.js";
import { hex } from "../support/files.js";
import { person } from "../support/processes.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();

test.each([
  ["/alice", "alice"],
  ["/alice/", "alice"],
  ["/alice?name=bob", "alice"],
  ["/fun%D1%88%D1%82ra%C3%9Fe", "funштraße"],
  ["/a+b%20c%26d%23", "a+b c&d#"],
  ["/%2F%2Felsewhere.example", "//elsewhere.example"],
  ["/%5Celsewhere.example%0D%0Aa:b", "\\elsewhere.example\r\na:b"],
])("%s leads a browser to the name's page, and nobody else", async (path, name) => {
  const ask = (accept, method) =>
    server.fetch(path, { method, headers: { accept }, redirect: "manual" });
  const { status, headers } = await ask("text/html,*/*;q=0.8");
  const target = new URL(headers.get("location"), server.url + path);
  expect([status, target.origin + target.pathname, [...target.searchParams]]).toEqual([
    302,
    `${server.url}/`,
    [["name", name]],
  ]);
  for (const other of [["*/*"], ["text/html;q=0, */*"], ["image/*"], ["text/html", "POST"]])
    expect((await ask(...other)).status).toBe(404);
});

test.each([
  ["/healthz", 200],
  ["/prov.html", 200],
  ["/a/b", 404],
  ["//elsewhere.example", 404],
  ["/%ff", 404],
])("%s gives a browser %i", async (path, status) => {
  const init = { headers: { accept: "text/html" }, redirect: "manual" };
  expect((await server.fetch(path, init)).status).toBe(status);
});

describeWith(["chromium"], "a name's page", () => {
  const visit = useBrowser();
  const open = (name) =>
    visit(`http://localhost:${server.port}/?${new URLSearchParams({ name })}`, {
      permissions: ["clipboard-read", "clipboard-write"],
    });
  async function copied(page, what) {
    await page.getByLabel(`Copy ${what}`).click();
    await page.getByLabel(`Copied ${what}`).waitFor();
    return page.evaluate("navigator.clipboard.readText()");
  }

  /** Reads the code from the pixels on the screen. */
  async function scanned(page) {
    const { data, width, height } = await page.evaluate(
      async (png) => {
        const image = await createImageBitmap(new Blob([Uint8Array.from(png)]));
        const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
        context.drawImage(image, 0, 0);
        const pixels = context.getImageData(0, 0, image.width, image.height);
        return { data: pixels.data, width: image.width, height: image.height };
      },
      [...(await page.locator(".qr").screenshot())],
    );
    return jsQR(data, width, height)?.data;
  }

  test.each([
    ["a short name", "Zoë/家 #1"],
    ["the longest name", "語".repeat(85)],
  ])("has a link, a QR code and keys to copy for %s", async (state, name) => {
    const { identity } = await server.provision(name);
    const page = await open(name);
    await shows(page, "#result h1", name);
    await audit(page, state.replaceAll(" ", "-"));
    const link = await copied(page, "the link");
    expect([link, await scanned(page)]).toEqual([page.url(), page.url()]);
    expect(await copied(page, "the fingerprint")).toBe(
      (await server.client().resolve(name)).fingerprint,
    );
    expect(await copied(page, "the signing key")).toBe(hex(identity.publicKey.key));
    const owner = new URL(await page.getByText("Manage it").getAttribute("href"));
    expect([owner.pathname, owner.searchParams.get("name")]).toEqual(["/owner.html", name]);
  });

  test("seals a message that the owner can open, and that the server never sees", async () => {
    const [{ name, identity }, text] = [await server.provision(), "Meet at noon.\nПривет 🙂"];
    const [page, requests] = [await open(name), []];
    await page.click("#send summary");
    page.on("request", (request) => request.method() === "POST" && requests.push(request.url()));
    await page.fill("#message", text);
    await page.click("#seal");
    await audit(page, "sealed");
    const armoured = await copied(page, "the sealed message");
    const [file] = await Promise.all([page.waitForEvent("download"), page.click("#save-sealed")]);
    expect([readFileSync(await file.path(), "utf8"), requests]).toEqual([armoured, []]);
    const densys = person(server);
    await densys(["import", name], identity.export());
    expect((await densys(["open", name], armoured)).stdout).toBe(text);
    await page.fill("#message", "another");
    expect(await page.isVisible("#sealed")).toBe(false);
  });

  test("says why nothing can be sealed to a broken encryption key", async () => {
    const { name, identity, key } = await server.provision();
    await server.client().put(name, "key", Buffer.concat([key, Buffer.from("short")]), identity);
    const page = await open(name);
    await page.click("#send summary");
    await page.fill("#message", "hello");
    await page.click("#seal");
    await shows(page, "#seal-status", "ask them to publish one");
  });

  test("shows that a name is logged, and each recovery change", async () => {
    const { name, identity } = await server.provision(uniqueName());
    const [first, second] = [RecoveryPhrase.generate(), RecoveryPhrase.generate()];
    const [client, heir] = [server.client(), Identity.generate()];
    await client.setRecoveryKey(name, identity, first);
    await client.replaceRecoveryKey(name, first, second);
    await client.recover(name, second, heir);
    await server.client().resolve(name);
    const page = await open(name);
    await shows(page, "#result", /Transparency log\s+Logged/);
    expect(await copied(page, "the recovery key")).toBe(hex(second.keyFor(name).publicKey.key));
    await audit(page, "recovered");

    await client.removeRecoveryKey(name, second);
    await page.reload();
    const rows = [
      ["Provisioned with", identity],
      ["Recovery key set", first.keyFor(name)],
      ["Recovery key replaced", second.keyFor(name)],
      ["Recovery, signed", heir],
    ].map(([label, { publicKey }]) => `${label}[^\\n]*\\s+${hex(publicKey.key)}`);
    await shows(page, "#result", new RegExp([...rows, "Recovery key removed"].join(".*"), "s"));
    expect(await page.getByLabel("Copy the recovery key").count()).toBe(0);
    expect(await page.locator('#result [data-state="bad"]').count()).toBe(0);
    await shows(page, "#result", "earlier keys are the server's word");
  });

  test("says so when the log does not vouch for the name", async () => {
    const { name } = await server.provision();
    const page = await visit(`${server.url}/${name}`, {
      prepare: (fresh) =>
        fresh.route(/\/densys\.v1\.Log\w*\/|\/log\//, (route) => route.fulfill({ status: 404 })),
    });
    await shows(page, "#result", /Transparency log\s+Not logged/);
  });
});
