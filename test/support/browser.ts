import { readFileSync } from "node:fs";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, inject, onTestFinished } from "vitest";
import { repoPath } from "./files.js";
import { pathOf } from "./tools.js";

const AXE = readFileSync(repoPath("node_modules/axe-core/axe.min.js"), "utf8");

const UNWANTED = [
  // Chromium renders these for each window, which doubles the cost of opening a page.
  "WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,InitialWebUI,WebUIReloadButton",
  "PreloadTopChromeWebUI,SpareRendererForSitePerProcess",
  // The flag replaces Playwright's own, which keeps the browser predictable and off the network.
  "AvoidUnnecessaryBeforeUnloadCheckSync,DestroyProfileOnBrowserClose,HttpsUpgrades,PaintHolding",
  "HttpsFirstBalancedModeAutoEnable,LensOverlay,MediaRouter,ThirdPartyStoragePartitioning",
  "AvoidCorsURLLoaderRestartOnRedirect,OptimizationHints,NetworkTimeServiceQuerying,AimEnabled",
  "PreconnectToSearch",
].join();

/** Gives a function that opens a page. A script error or a CSP violation fails its test. */
export function useBrowser() {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({
      executablePath: pathOf("chromium"),
      args: ["--disable-quic", "--disable-gpu", `--disable-features=${UNWANTED}`],
    });
  });
  afterAll(() => browser?.close());

  return async (url, { prepare, ...options } = {}) => {
    const context = await browser.newContext({ viewport: { width: 760, height: 900 }, ...options });
    const problems = [];
    context.on("weberror", (event) => problems.push(event.error().message));
    context.on(
      "console",
      (message) =>
        /Content.Security.Policy|Trusted/.test(message.text()) && problems.push(message.text()),
    );
    onTestFinished(async () => {
      await context.close();
      expect(problems).toEqual([]);
    });
    const page = await context.newPage();
    await prepare?.(page);
    await page.goto(url);
    return page;
  };
}

export const shows = (page, selector, expected) =>
  expect.poll(() => page.locator(selector).innerText(), { timeout: 20_000 }).toMatch(expected);

/**
 * Checks that a state fits, narrow and dark and then wide and light, and in a full run that axe
 * finds no fault with it. SCREENSHOTS names a folder for pictures.
 */
export async function audit(page, state) {
  const withAxe = inject("full");
  if (withAxe) await page.evaluate(AXE);
  for (const [colorScheme, width] of [
    ["dark", 340],
    ["light", 760],
  ]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 900 });
    if (withAxe) {
      const { violations } = await page.evaluate("axe.run({ preload: false })");
      expect(violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`)).toEqual([]);
    }
    expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(width);
    if (process.env.SCREENSHOTS)
      await page.screenshot({
        path: join(process.env.SCREENSHOTS, `${state}-${colorScheme}.png`),
        fullPage: true,
      });
  }
}
