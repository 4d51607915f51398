// Replacing the zone's key so that whatever a resolver has cached still validates:
//
//   publish  The next key joins the DNSKEY records, and both keys sign those.
//   switch   It signs everything else too, and the parent may point to it.
//   finish   The previous key goes.

import { NO_ZONE_KEY, newZoneKey, type ZoneKey } from "../phonebook/zone-keys.js";
import { toHex } from "../protocol/base/bytes.js";
import { SigningKey } from "../server/dns/zone/key.js";
import { APEX_TTL } from "../server/dns/zone/zone.js";

export type RolloverStep = "publish" | "switch" | "finish";

/** Until resolvers have forgotten what came before a step, with time for servers to notice it. */
const WAIT_MS = (APEX_TTL + 300) * 1000;

/** The step that comes next, and from when it is safe. */
export function nextStep(keys: ZoneKey[]): { step: RolloverStep; notBefore?: Date } {
  const other = keys.find(({ role }) => role !== "active");
  if (!other) return { step: "publish" };
  const notBefore = new Date(other.since.getTime() + WAIT_MS);
  return { step: other.role === "next" ? "switch" : "finish", notBefore };
}

function activeKeyOf(keys: ZoneKey[]): ZoneKey {
  const active = keys.find(({ role }) => role === "active");
  if (!active) throw new Error(NO_ZONE_KEY);
  return active;
}

/** Throws unless `step` may be taken. */
export function checkStep(keys: ZoneKey[], step: RolloverStep, now: Date, force: boolean): void {
  activeKeyOf(keys);
  const { step: due, notBefore } = nextStep(keys);
  if (step !== due) {
    throw new Error(`it is not the turn of ${step}; the next step is densys admin rollover ${due}`);
  }
  if (notBefore && now < notBefore && !force) {
    throw new Error(
      `resolvers may still hold records from before the last step, and would fail; wait until ${notBefore.toISOString()}, or accept that with --force`,
    );
  }
}

export function takeStep(keys: ZoneKey[], step: RolloverStep, since: Date): ZoneKey[] {
  const active = activeKeyOf(keys);
  if (step === "publish") return [active, newZoneKey("next", active.zone, since)];
  if (step === "finish") return [active];
  return keys.map((key) => ({ ...key, since, role: key === active ? "previous" : "active" }));
}

/** What a parent zone needs to know of the active key, and how far a rollover has come. */
interface KeyFacts {
  zone: string;
  record: string;
  keyTag: number;
  algorithm: number;
  digestType: number;
  digest: string;
  publicKey: string;
  rollover: ReturnType<typeof nextStep> | undefined;
}

export function describeKeys(keys: ZoneKey[], dnsZone: string | undefined): KeyFacts {
  const active = activeKeyOf(keys);
  const zone = dnsZone ?? active.zone;
  const key = new SigningKey(active.privateKey);
  const { keyTag, algorithm, digestType, digest: bytes } = key.ds(zone);
  const digest = toHex(bytes).toUpperCase();
  return {
    zone,
    record: `${zone}. IN DS ${keyTag} ${algorithm} ${digestType} ${digest}`,
    keyTag,
    algorithm,
    digestType,
    digest,
    publicKey: key.publicKey.toString("base64"),
    rollover: keys.length > 1 ? nextStep(keys) : undefined,
  };
}
