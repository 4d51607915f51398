import type { ZoneKey } from "../../../phonebook/zone-keys.js";
import { countLabels, lowerCase } from "../wire/names.js";
import { dataOf, encodeRecords, type RecordSet, wireNameOf } from "../wire/records.js";
import { ALGORITHM, SigningKey } from "./key.js";

export const KEY_TYPES = ["DNSKEY", "CDS", "CDNSKEY"] as const;
type KeyType = (typeof KEY_TYPES)[number];

export function isKeyType(type: string): type is KeyType {
  return (KEY_TYPES as readonly string[]).includes(type);
}

const HOUR = 3600;
/** Room for a resolver's wrong clock. More of it would let an old answer be replayed for longer. */
const VALID_BEFORE = 3 * HOUR;
const VALID_AFTER = 6 * HOUR;

/** Signs a zone's records with one state of its keys. */
export class Signer {
  readonly apex: Buffer;
  readonly keyRecords: Record<KeyType, Buffer[]>;
  readonly #zone: string;
  readonly #keys: SigningKey[];
  readonly #active: SigningKey;
  /** What is at the apex is the same for everyone, and is signed once an hour. */
  readonly #apexSignatures = new Map<string, Buffer[]>();
  /** Few differ within an hour: a name has at most 127 labels. */
  readonly #fields = new Map<string, Buffer>();
  #hour = 0;

  constructor(zone: string, keys: ZoneKey[]) {
    this.apex = wireNameOf(zone);
    this.#zone = zone;
    this.#keys = keys.map(({ privateKey }) => new SigningKey(privateKey));
    this.#active = this.#keys[keys.findIndex(({ role }) => role === "active")] as SigningKey;
    this.keyRecords = {
      DNSKEY: this.#keys.map(({ dnskey }) => dnskey),
      CDS: [dataOf({ type: "DS", data: this.#active.ds(zone) })],
      CDNSKEY: [this.#active.dnskey],
    };
  }

  signaturesOf(set: RecordSet, now: Date): RecordSet {
    const hour = Math.floor(now.getTime() / 1000 / HOUR) * HOUR;
    if (hour !== this.#hour) {
      this.#apexSignatures.clear();
      this.#fields.clear();
    }
    this.#hour = hour;
    const id = set.owner.length === this.apex.length && `${set.type} ${set.ttl}`;
    const data = (id && this.#apexSignatures.get(id)) || this.#sign(set);
    if (id) this.#apexSignatures.set(id, data);
    return { ...set, type: "RRSIG", data };
  }

  /** RFC 4034, section 3.1.8.1. */
  #sign(set: RecordSet): Buffer[] {
    const data = set.data
      .toSorted(Buffer.compare)
      .filter((one, index, all) => !all[index + 1]?.equals(one));
    const records = encodeRecords({ ...set, owner: lowerCase(set.owner), data });
    // In a rollover, a resolver may trust either key, so both vouch for the keys.
    return (isKeyType(set.type) ? this.#keys : [this.#active]).map((key) => {
      const fields = this.#fieldsOf(set, key);
      return Buffer.concat([fields, key.sign(Buffer.concat([fields, ...records]))]);
    });
  }

  /** A signature's record up to the signature itself. */
  #fieldsOf({ type, owner, ttl }: RecordSet, key: SigningKey): Buffer {
    const labels = countLabels(owner);
    const id = `${key.tag} ${type} ${ttl} ${labels}`;
    const fields =
      this.#fields.get(id) ??
      dataOf({
        type: "RRSIG",
        data: {
          typeCovered: type,
          algorithm: ALGORITHM,
          labels,
          originalTTL: ttl,
          expiration: this.#hour + VALID_AFTER,
          inception: this.#hour - VALID_BEFORE,
          keyTag: key.tag,
          signersName: this.#zone,
          signature: Buffer.alloc(0),
        },
      });
    this.#fields.set(id, fields);
    return fields;
  }
}
