// @module-tag slow
import { createServer } from "node:http";
import { build } from "esbuild";
import { afterAll, beforeAll, expect, test } from "vitest";
import { audit, shows, useBrowser } from "../support/browser.js";
import { examplesIn } from "../support/docs.js";
import { repoPath } from "../support/files.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(["chromium"], "an application on another origin", () => {
  const server = useServer();
  const visit = useBrowser();
  let application;
  let url;

  // The application is the example from the docs.
  beforeAll(async () => {
    const [html] = examplesIn("docs/browser.md", "html");
    const [script] = examplesIn("docs/browser.md", "js", server.url);
    const contents = `${script}\nimport * as all from "densys/client"; import * as web from "@connectrpc/connect-web"; import * as connect from "@connectrpc/connect"; Object.assign(window, { all, web, connect });`;
    const { outputFiles } = await build({
      stdin: { contents, resolveDir: repoPath() },
      bundle: true,
      format: "esm",
      write: false,
    });
    application = createServer((request, response) => {
      const isScript = request.url === "/app.js";
      response
        .writeHead(200, { "content-type": isScript ? "text/javascript" : "text/html" })
        .end(isScript ? outputFiles[0].text : html);
    });
    await new Promise((listening) => application.listen(0, "127.0.0.1", listening));
    url = `http://127.0.0.1:${application.address().port}`;
  });
  afterAll(() => application?.close());

  async function openPopup() {
    const page = await visit(url);
    const [popup] = await Promise.all([page.waitForEvent("popup"), page.click("button")]);
    await shows(popup, "#opener", `${url} supplied this key`);
    return { page, popup };
  }
  const forge = (from, name) =>
    from.evaluate(
      (claimed) =>
        (window.opener ?? window).postMessage({ type: "densys:provisioned", name: claimed }, "*"),
      name,
    );

  test("gets a name through the pop-up, and ignores messages from elsewhere", async () => {
    const [{ page, popup }, name] = [await openPopup(), uniqueName()];
    await forge(page, "from the wrong origin");
    const [sibling] = await Promise.all([
      page.waitForEvent("popup"),
      page.evaluate((address) => void window.open(address), server.url),
    ]);
    await sibling.waitForURL(`${server.url}/`);
    await forge(sibling, "from the wrong window");

    expect(await popup.isEditable("#key")).toBe(false);
    await popup.fill("#name", name);
    await audit(popup, "popup");
    await popup.click("#submit");
    await shows(page, "output", `You are ${name}`);
    expect((await server.client().resolve(name)).files.key).toMatchObject({
      verified: true,
      content: { length: 64 },
    });
  });

  test("rejects a name that does not hold its key", async () => {
    const { page, popup } = await openPopup();
    await forge(popup, (await server.provision()).name).catch(() => {});
    await shows(page, "output", "taken by another key");
  });

  test("hears when the pop-up is closed or blocked", async () => {
    const { page, popup } = await openPopup();
    await popup.close();
    await shows(page, "output", "was closed");
    // What a pop-up blocker does; automation turns Chromium's own off.
    await page.evaluate("window.open = () => null");
    await page.click("button");
    await shows(page, "output", "blocked the pop-up");
  });

  test("uses REST, Connect and gRPC-Web, and can read their errors", async () => {
    const page = await visit(url);
    const results = await page.evaluate(
      async ([baseUrl, name]) => {
        const [densys, identity] = [new all.Densys({ server: baseUrl }), all.Identity.generate()];
        await densys.provision(name, identity);
        const grpc = connect.createClient(
          all.PhonebookService,
          web.createGrpcWebTransport({ baseUrl }),
        );
        const refusal = await grpc
          .get({ name, file: all.File.GUA })
          .catch((error) => error.findDetails(all.RefusalSchema)[0]);
        const { value } = await densys.watch([name]).next();
        const etag = (await fetch(`${baseUrl}/${name}/key`)).headers.get("etag");
        const init = {
          method: "DELETE",
          body: all.sign(identity, identity.keyFile),
          headers: { "content-type": "application/octet-stream" },
        };
        return [
          all.Reason[refusal.reason],
          value.event,
          etag !== null,
          (await fetch(`${baseUrl}/${name}/key`, init)).status,
        ];
      },
      [server.url, uniqueName()],
    );
    expect(results).toEqual(["FILE_NOT_FOUND", "record", true, 202]);
  });
});
