import { type Content, code, element } from "./dom.js";

const CONFIRMATION_MS = 2000;

/** `text` with a button that copies it. `what` completes "Copy …" for screen readers. */
export function copyable(what: string, text: string, ...shown: Content[]): HTMLElement {
  const block = code(...(shown.length > 0 ? shown : [text]));
  const status = element("span", { className: "unseen", role: "status" });
  const button = element("button", { type: "button", ariaLabel: `Copy ${what}` }, "Copy");
  let timer: number | undefined;
  const report = (label: string, announcement: string): void => {
    button.textContent = label;
    button.ariaLabel = `${label} ${what}`;
    status.textContent = announcement;
  };
  button.onclick = async () => {
    try {
      await navigator.clipboard.writeText(text);
      report("Copied", `Copied ${what}.`);
    } catch {
      // Over plain http there is no clipboard to write to.
      getSelection()?.selectAllChildren(block);
      report("Selected", "The text is selected; copy it with the keyboard.");
    }
    clearTimeout(timer);
    timer = window.setTimeout(() => report("Copy", ""), CONFIRMATION_MS);
  };
  return element("div", { className: "copyable" }, block, button, status);
}
