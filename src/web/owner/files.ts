import { element } from "../dom.js";
import { Cancelled } from "./dialog.js";

/** Call it straight from a click. */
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
