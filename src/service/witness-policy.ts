import { readFile } from "node:fs/promises";
import { messageOf } from "../protocol/errors.js";
import { hasQuorum, NO_WITNESSES, type Policy, parsePolicy } from "../protocol/log/policy.js";
import { decodeText, quote } from "../protocol/text.js";
import { publicUrl, SettingError } from "./setting-values.js";

/** Reads the policy file, and refuses one under which no epoch could ever be published. */
export async function readWitnessPolicy(path: string | undefined): Promise<Policy> {
  if (!path) return NO_WITNESSES;
  try {
    const policy = parsePolicy(decodeText(await readFile(path)).replace(/\r\n?/g, "\n"));
    const asked = policy.witnesses.filter(({ url }) => url);
    for (const { name, url = "" } of asked) checkUrl(name, url);
    if (hasQuorum(policy, asked)) return policy;
    throw new Error("its quorum needs a witness that has no URL; add the URL to that line");
  } catch (error) {
    throw new SettingError(`cannot use DENSYS_WITNESS_POLICY ${quote(path)}: ${messageOf(error)}`);
  }
}

function checkUrl(name: string, url: string): void {
  try {
    publicUrl(url);
  } catch (error) {
    throw new Error(`the witness ${quote(name)} has an unusable URL. ${messageOf(error)}`);
  }
}
