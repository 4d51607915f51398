// The admin commands that show who writes, and decide who may.

import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { RANGES_FRESH_MS, rangeOf } from "../../../phonebook/moderation/ranges.js";
import { DAY_MS } from "../../../protocol/base/limits.js";
import { printable, quote } from "../../../protocol/base/text.js";
import { UsageError } from "../../io/failure.js";
import { print, tell } from "../../io/terminal.js";
import { type AdminOptions, done, query } from "./admin-store.js";

const MAX_LABEL_LENGTH = 100;
const TOKEN_BYTES = 16;

export async function newest(_argument: unknown, options: AdminOptions): Promise<void> {
  const rows = await query(options, ({ recentWrites }) =>
    recentWrites.newestNames(options.limit, new Date()),
  );
  list(options, rows, ["createdAt", "writes", "range", "name"], "There are no names.");
}

export async function busiest(_argument: unknown, options: AdminOptions): Promise<void> {
  const [{ limit }, now, none] = [options, new Date(), "Nobody has written in the last days."];
  await query(options, async ({ recentWrites }) =>
    options.ranges
      ? list(
          options,
          await recentWrites.busiestRanges(limit, now),
          ["writes", "names", "range"],
          none,
        )
      : list(
          options,
          await recentWrites.busiestNames(limit, now),
          ["writes", "range", "name"],
          none,
        ),
  );
}

export async function refuse(text: string, options: AdminOptions): Promise<void> {
  const range = rangeArgument(text);
  await query(options, ({ refusedRanges }) => refusedRanges.add(range, new Date()));
  await sleep(RANGES_FRESH_MS);
  done(options, { range, refused: true }, `Every server now allows only lookups from ${range}.`);
}

export async function unrefuse(text: string, options: AdminOptions): Promise<void> {
  const range = rangeArgument(text);
  if (!(await query(options, ({ refusedRanges }) => refusedRanges.remove(range))))
    throw new Error(`${range} is not among the ranges that densys admin refused lists`);
  await sleep(RANGES_FRESH_MS);
  done(options, { range, refused: false }, `Took ${range} off the refused ranges.`);
}

export async function refused(_argument: unknown, options: AdminOptions): Promise<void> {
  const rows = await query(options, ({ refusedRanges }) => refusedRanges.all());
  list(options, rows, ["refusedAt", "range"], "No range is refused.");
}

export async function invite(text: string, options: AdminOptions): Promise<void> {
  const label = labelArgument(text);
  const token = randomBytes(TOKEN_BYTES).toString("hex");
  const made = {
    label,
    uses: options.uses,
    expiresAt: new Date(Date.now() + options.days * DAY_MS),
  };
  if (!(await query(options, ({ invites }) => invites.add(token, made)))) {
    throw new Error(
      `an invite has the label ${quote(label)}; choose another, or run densys admin uninvite`,
    );
  }
  if (options.json) return print(JSON.stringify({ ...made, token }));
  print(token);
  tell(
    `This token provisions ${made.uses === 1 ? "one name" : `${made.uses} names`} until ${cell(made.expiresAt)}. It cannot be shown again.`,
  );
}

export async function invites(_argument: unknown, options: AdminOptions): Promise<void> {
  const rows = await query(options, (store) => store.invites.all());
  list(options, rows, ["expiresAt", "used", "uses", "label"], "There are no invites.");
}

export async function uninvite(text: string, options: AdminOptions): Promise<void> {
  const label = labelArgument(text);
  if (!(await query(options, ({ invites }) => invites.withdraw(label))))
    throw new Error(`no invite has the label ${quote(label)}; densys admin invites lists them`);
  done(options, { label, withdrawn: true }, `Withdrew ${quote(label)}. Its names stay.`);
}

function rangeArgument(text: string): string {
  const range = rangeOf(text);
  if (range) return range;
  throw new UsageError(
    `${quote(text)} is no address range; give one such as 192.0.2.0/24 or 2001:db8::/48`,
  );
}

function labelArgument(text: string): string {
  const label = text.trim().normalize();
  if (label && label.length <= MAX_LABEL_LENGTH && printable(label) === label) return label;
  throw new UsageError(`a label is 1 to ${MAX_LABEL_LENGTH} printable characters`);
}

/** Text that others chose belongs in the last column, where it cannot pass for another. */
function list<Row>(
  { json }: AdminOptions,
  rows: Row[],
  columns: (keyof Row & string)[],
  none: string,
): void {
  if (json) print(JSON.stringify(rows));
  else if (rows.length === 0) tell(none);
  else print(tableOf(rows, columns));
}

function tableOf<Row>(rows: Row[], columns: (keyof Row & string)[]): string[] {
  const lines = [
    columns.map((column) => column.replace(/At$/, "")),
    ...rows.map((row) => columns.map((column) => cell(row[column]))),
  ];
  const widths = columns
    .slice(0, -1)
    .map((_, at) => lines.reduce((most, line) => Math.max(most, line[at]?.length ?? 0), 0));
  return lines.map((line) => line.map((text, at) => text.padEnd(widths[at] ?? 0)).join("  "));
}

function cell(value: unknown): string {
  return value instanceof Date ? `${value.toISOString().slice(0, 16)}Z` : String(value ?? "-");
}
