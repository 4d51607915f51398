import { expect, test } from "vitest";
import { audit, shows, useBrowser } from "../support/browser.js";
import {
  armored,
  CERTIFIED,
  CERTIFIED_MINIMAL,
  withCertifications,
} from "../support/certified-key.js";
import { fixture, hex, tempFile } from "../support/files.js";
import { ALICE_KEY } from "../support/pgp.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(["chromium"], "OpenPGP keys on the pages", () => {
  const server = useServer();
  const visit = useBrowser();

  test("a large key is offered without other people's certifications", async () => {
    const name = uniqueName();
    const page = await visit(`http://localhost:${server.port}/prov.html?name=${name}`);
    await page.setInputFiles(
      "#key-file",
      tempFile(armored(withCertifications(CERTIFIED, 400_000))),
    );
    await shows(page, "#key-status", "--export-options export-minimal");
    await shows(page, "#pki-offer", "without other people's certifications");
    await audit(page, "large-key");
    await page.click("#submit");
    await page.waitForSelector("#success");
    expect(hex((await server.client().get(name, "pki")).content)).toBe(hex(CERTIFIED_MINIMAL));
  });

  test("a lookup says that the key is revoked", async () => {
    const { name } = await server.provision(undefined, ALICE_KEY);
    await server.client().revokeOpenPgpKey(name, fixture("pki/revoked.gpg"));
    await shows(await visit(`${server.url}/?name=${name}`), "#result", /OpenPGP key\s+Revoked/);
  });
});
