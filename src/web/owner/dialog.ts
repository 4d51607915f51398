// The owner's page's ways to ask the user: modal dialogs, their controls, and the file picker.

import { type Content, element, sentence, setStatus } from "../shared/dom.js";

/** Thrown by a question that the user backed out of. */
export class Cancelled extends Error {}

export interface Question<T> {
  title: string;
  body: Content[];
  /** The label of the button that goes ahead. */
  confirm: string;
  isDangerous?: boolean;
  /** Keeps that button disabled. It is asked again after each input. */
  isReady?: () => boolean;
  /** If it fails, the dialog stays open with the error, and can be confirmed again. */
  run: () => T | Promise<T>;
}

/** Once closed, it leaves the page with all that was shown or typed in it. */
export function showDialog(title: string, ...content: Content[]): HTMLDialogElement {
  const heading = element("h2", { id: "dialog-title", tabIndex: -1 }, title);
  const dialog = element("dialog", { onclose: () => dialog.remove() }, heading, ...content);
  dialog.setAttribute("aria-labelledby", heading.id);
  document.body.append(dialog);
  dialog.showModal();
  (textFieldsOf(dialog).find(({ value }) => !value) ?? heading).focus();
  return dialog;
}

function textFieldsOf(dialog: HTMLElement): HTMLInputElement[] {
  return [...dialog.querySelectorAll<HTMLInputElement>(".field > :is(textarea, [type=text])")];
}

export function ask<T>(question: Question<T>): Promise<T> {
  const { title, body, isDangerous, isReady = () => true, run } = question;
  const status = element("p", { id: "dialog-status", className: "status", role: "status" });
  const cancel = button("Cancel", () => dialog.close());
  const className = isDangerous ? "primary danger" : "primary";
  const confirm = element("button", { type: "submit", className }, question.confirm);
  const actions = element("div", { className: "actions choices" }, cancel, confirm);
  const form = element("form", { noValidate: true }, ...body, status, actions);
  const dialog = showDialog(title, form);

  let running: Promise<T> | undefined;
  const update = (): void => {
    confirm.disabled = Boolean(running) || !isReady();
    cancel.disabled = Boolean(running);
  };
  form.addEventListener("input", update);
  dialog.addEventListener("cancel", (event) => running && event.preventDefault());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    running = working(status).then(run);
    update();
    try {
      await running;
      dialog.close();
    } catch (error) {
      running = undefined;
      update();
      setStatus(status, "bad", ...sentence(error));
      status.scrollIntoView({ block: "nearest" });
      (textFieldsOf(dialog).at(-1) ?? confirm).focus();
    }
  });

  update();
  return new Promise((resolve, reject) => {
    // A second Escape closes even a busy dialog. Its outcome is still told.
    dialog.addEventListener("close", () => {
      if (running) resolve(running);
      else reject(new Cancelled());
    });
  });
}

/** Shows "Working…", and lets the browser draw it before scrypt blocks the thread. */
export function working(status: HTMLElement): Promise<void> {
  setStatus(status, "neutral", "Working…");
  return new Promise((resolve) => setTimeout(resolve, 30));
}

export function showFailure(status: HTMLElement, error: unknown): void {
  if (error instanceof Cancelled) setStatus(status, "neutral");
  else setStatus(status, "bad", ...sentence(error));
}

export function button(label: string, onclick: () => unknown, className = ""): HTMLButtonElement {
  return element("button", { type: "button", className, onclick }, label);
}

export function paragraph(...content: Content[]): HTMLElement {
  return element("p", {}, ...content);
}

let fields = 0;

/** A labelled control. Spelling checkers may send text away, and browsers store what they complete. */
export function field(label: string, control: HTMLInputElement | HTMLTextAreaElement): HTMLElement {
  const id = `field-${++fields}`;
  Object.assign(control, { id, autocomplete: "off", autocapitalize: "off", spellcheck: false });
  return element("div", { className: "field" }, element("label", { htmlFor: id }, label), control);
}

/** Call it directly from a click handler: browsers open the picker only on a user gesture. */
export function chooseFile(): Promise<File> {
  return new Promise((resolve, reject) => {
    const picker = element("input", { type: "file", hidden: true });
    const finish = (): void => {
      const file = picker.files?.[0];
      picker.remove();
      if (file) resolve(file);
      else reject(new Cancelled());
    };
    picker.addEventListener("change", finish);
    picker.addEventListener("cancel", finish);
    document.body.append(picker);
    picker.click();
  });
}

export async function readFile(file: Blob, limit: number, tooLarge: Error): Promise<Uint8Array> {
  if (file.size > limit) throw tooLarge;
  return new Uint8Array(await file.arrayBuffer());
}
