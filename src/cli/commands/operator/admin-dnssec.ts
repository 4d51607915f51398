import {
  checkStep,
  describeKeys,
  nextStep,
  type RolloverStep,
  takeStep,
} from "../../../service/dnssec-rollover.js";
import type { ZoneKey } from "../../../store/zone-key-table.js";
import { confirm, print, printFitted, tell } from "../../io/terminal.js";
import { type AdminOptions, done, query } from "./admin-store.js";

interface DnssecOptions extends AdminOptions {
  dnsZone?: string;
  force?: boolean;
}

const OUTCOMES: Record<RolloverStep, string> = {
  publish: "Published a new key. Leave the parent's DS record as it is.",
  switch: "The new key signs. Replace the parent's DS record with this:",
  finish: "Removed the previous key. Take a new backup.",
};

/** Standard output has the record alone, ready for a zone file. */
export async function ds(_argument: unknown, options: DnssecOptions): Promise<void> {
  const keys = await query(options, ({ zoneKeys }) => zoneKeys.all());
  const facts = describeKeys(keys, options.dnsZone);
  print(options.json ? JSON.stringify(facts) : facts.record);
  if (facts.rollover && !options.json) tell(`A rollover is under way. ${adviceOn(keys)}`);
}

export async function rollover(argument: string, options: DnssecOptions): Promise<void> {
  const step = argument as RolloverStep;
  const check = (keys: ZoneKey[]): void =>
    checkStep(keys, step, new Date(), options.force === true);
  if (step === "finish" && !options.yes) {
    const keys = await query(options, ({ zoneKeys }) => zoneKeys.all());
    check(keys);
    await confirm(
      `Has the parent had the DS record of key ${describeKeys(keys, options.dnsZone).keyTag} for longer than the old record's TTL?`,
    );
  }
  const keys = await query(options, ({ zoneKeys }) =>
    zoneKeys.replace((before) => {
      check(before);
      return takeStep(before, step, new Date());
    }),
  );
  const facts = describeKeys(keys, options.dnsZone);
  done(options, facts, OUTCOMES[step]);
  if (options.json) return;
  if (step === "switch") print(facts.record);
  if (facts.rollover) printFitted(adviceOn(keys));
}

function adviceOn(keys: ZoneKey[]): string {
  const { step, notBefore } = nextStep(keys);
  const parent = step === "finish" ? ", and once resolvers have forgotten the old DS record" : "";
  return `After ${notBefore?.toISOString()}${parent}, run: densys admin rollover ${step}`;
}
