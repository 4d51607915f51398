// web/shared/ is what the pages have in common. Everything that they show is made here, from text
// nodes, and nothing is ever parsed as HTML.

import { messageOf } from "../../protocol/base/errors.js";

export type Content = Node | string;
export type State = "good" | "bad" | "caution" | "neutral";

/** The server that sent this page. */
export const SERVER: string = new URL(".", location.href).href.replace(/\/$/, "");

const CONFIRMATION_MS = 2000;

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: Content[]
): HTMLElementTagNameMap[Tag] {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Keeps a right-to-left name from reordering the words around it. */
export function isolated(name: string): HTMLElement {
  return element("bdi", {}, name);
}

export function code(...content: Content[]): HTMLElement {
  return element("code", {}, ...content);
}

export function setStatus(status: HTMLElement, state: State, ...content: Content[]): void {
  status.dataset.state = state;
  status.replaceChildren(...content);
}

/** Shows a verdict on a control and in the status line that describes it. */
export function setVerdict(control: HTMLElement, state: State, ...content: Content[]): void {
  control.dataset.state = state === "caution" ? "good" : state;
  control.setAttribute("aria-invalid", String(state === "bad"));
  setStatus(byId(`${control.id}-status`), state, ...content);
}

/** An error or a one-line message as a sentence, with the names in it isolated. */
export function sentence(message: unknown): Content[] {
  const text = `${messageOf(message).replace(/^./, (first) => first.toUpperCase())}.`;
  return text
    .split(/"(.*?)"/)
    .flatMap((part, index) => (index % 2 ? ["“", isolated(part), "”"] : part));
}

export function fileUrl(name: string, file: string): string {
  return `${SERVER}/${encodeURIComponent(name)}/${file}`;
}

/** The address of a name's page, or of another page that takes a name. */
export function pageUrl(name: string, page = ""): string {
  return `${SERVER}/${page}?${new URLSearchParams({ name })}`;
}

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
