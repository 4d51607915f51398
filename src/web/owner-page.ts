// The script of owner.html: it shows the form for a key file, and then the owner's view.

import { KeyFileForm } from "./owner/key-file-form.js";
import { OwnerView } from "./owner/view.js";
import { byId } from "./shared/dom.js";

let view: OwnerView | undefined;
const form = new KeyFileForm((session) => {
  view = new OwnerView(session);
});

// Anywhere on the page: a file that missed its place would otherwise replace the page.
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  const file = event.dataTransfer?.files[0];
  if (!file) return;
  event.preventDefault();
  if (!document.querySelector("dialog")) (view ?? form).take(file);
});

// The secrets are in this page's memory alone, so loading it again forgets them. The Back button
// must not bring them out of the browser's cache.
byId("close").addEventListener("click", () => location.reload());
window.addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
