import { printable } from "../../protocol/base/text.js";

export const COLUMNS = 80;

/** What people copy stays on one line: a command that ends the text, a quoted name, any word. */
const UNITS = /(?<=^|: | {2})densys [^;]*$|(?:"[^"]*"|\S)+/g;
/** An indent, or a table's label with the gap after it. */
const LEAD = /^(?: *\S+(?: \S+){0,2} {2,}| *)/;

/** Wraps only on a terminal, so that a script or a log gets one line for each message. */
export function fitted(line: string, { isTTY, columns }: NodeJS.WriteStream): string[] {
  return isTTY ? wrap(printable(line), columns || COLUMNS) : [line];
}

/** Breaks a line between words, and indents what follows to where its text began. */
export function wrap(line: string, width = COLUMNS): string[] {
  if (line.length <= width) return [line];
  const lead = LEAD.exec(line)?.[0] ?? "";
  const indent = " ".repeat(lead.length || 2);
  const [first = "", ...units] = line.slice(lead.length).match(UNITS) ?? [];
  const lines: string[] = [];
  let current = lead + first;
  for (const unit of units) {
    if (current.length + 1 + unit.length <= width) current += ` ${unit}`;
    else {
      lines.push(current);
      current = indent + unit;
    }
  }
  return [...lines, current];
}
