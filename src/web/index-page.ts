// web/ is the three pages that the server ships. Each *-page.ts is one page's script, and is
// bundled apart. Secret keys never leave the browser, and no text is parsed as HTML. This is the
// front page, which looks names up.

import { Densys } from "../client/index.js";
import { hasReason } from "../protocol/base/errors.js";
import { recordView } from "./lookup/record-view.js";
import { byId, element, isolated, pageUrl, SERVER, sentence, setStatus } from "./shared/dom.js";

const input = byId<HTMLInputElement>("name");
const status = byId("status");
const result = byId("result");
const frontTitle = document.title;
let latestLookup = 0;

byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  history.pushState(null, "", `?${new URLSearchParams({ name: input.value })}`);
  void showFromUrl();
});
window.addEventListener("popstate", () => void showFromUrl());
void showFromUrl();

async function showFromUrl(): Promise<void> {
  const name = new URLSearchParams(location.search).get("name") ?? "";
  const lookup = ++latestLookup;
  input.value = name;
  result.hidden = true;
  setStatus(status, "neutral", ...(name ? ["Looking…"] : []));
  if (!name) return showResult();
  try {
    // Pins would protect nothing here, since this code comes from the server that they check.
    const client = new Densys({ server: SERVER, retries: 1, allowUnlogged: true, logWaitMs: 2000 });
    const record = await client.resolve(name);
    const keyHistory = await client.history(name);
    if (lookup !== latestLookup) return;
    result.replaceChildren(...recordView(record, keyHistory));
    showResult(record.displayName);
    setStatus(status, "neutral", "Found ", isolated(record.displayName), ".");
  } catch (error) {
    if (lookup === latestLookup) showFailure(name, error);
  }
}

/** With a name, this is that name's page, and without one the front page. */
function showResult(name?: string): void {
  document.title = name ? `${name} · densys` : frontTitle;
  result.hidden = byId("provision-link").hidden = !name;
  byId("welcome").hidden = Boolean(name);
}

function showFailure(name: string, error: unknown): void {
  showResult();
  if (!hasReason(error, "name_not_found")) {
    setStatus(status, "bad", ...sentence(error));
    return;
  }
  const link = element("a", { href: pageUrl(name, "prov.html") }, "Provision it");
  setStatus(status, "neutral", "Nobody has the name “", isolated(name), "”. ", link);
}
