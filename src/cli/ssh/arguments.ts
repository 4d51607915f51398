import type { Command } from "commander";
import { UsageError } from "../failure.js";

/** Short options of ssh whose last one takes the next argument as its value. */
const TAKES_VALUE = /^-[^BbcDEeFIiJLlmOoPpQRSWw]*[BbcDEeFIiJLlmOoPpQRSWw]$/;

/**
 * Rewrites the arguments of `densys ssh` as `… ssh OURS -- DESTINATION THEIRS`. Commander would
 * otherwise take the `--json` of a remote command for ours. Other commands' arguments are unchanged.
 */
export function withSshArgumentsApart(program: Command, args: string[]): string[] {
  const rest = [...args];
  const ours: string[] = [];
  const theirs: string[] = [];
  // ssh has no long options.
  const takeOurs = (): void => {
    while (/^(--.|-h$)/.test(rest[0] ?? "")) {
      const hasValue = program.options.some(({ long, required }) => long === rest[0] && required);
      ours.push(...rest.splice(0, hasValue ? 2 : 1));
    }
  };
  takeOurs();
  if (rest.shift() !== "ssh") return args;
  ours.push("ssh");
  for (takeOurs(); /^-[^-]/.test(rest[0] ?? ""); takeOurs())
    theirs.push(...rest.splice(0, TAKES_VALUE.test(rest[0] as string) ? 2 : 1));
  if (rest[0] === "--") rest.shift();
  const destination = rest.shift();
  if (destination === undefined) return ours;
  takeOurs();
  return [...ours, "--", destination, ...theirs, ...rest];
}

/** The first "@" ends the user, since a name may have more. */
export function parseDestination(destination: string): { user?: string; name: string } {
  const at = destination.indexOf("@");
  const name = destination.slice(at + 1);
  if (name === "") throw new UsageError("give the device as NAME or USER@NAME");
  return { user: at > 0 ? destination.slice(0, at) : undefined, name };
}
