import type { ZoneKey } from "../phonebook/zone-keys.js";
import { toHex } from "../protocol/bytes.js";
import { SigningKey } from "../server/dns/dnssec/key.js";
import { activeKeyOf, nextStep } from "./dnssec-rollover.js";

/** What a parent zone needs to know of the active key, and how far a rollover has come. */
export interface KeyFacts {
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
