import type { ZoneKey, ZoneKeys } from "../../../phonebook/zone-keys.js";
import { type Question, Rcode, type Reply } from "../wire/message.js";
import { lowerCase, successorOf } from "../wire/names.js";
import { dataOf, type RecordSet } from "../wire/records.js";
import { isKeyType, KEY_TYPES, Signer } from "./signer.js";
import { APEX_TTL, positive, SHORT_TTL, type Zone, type ZoneReply } from "./zone.js";

/** The mark of a name that does not exist, as dns-packet spells type 128. */
const NXNAME = "UNKNOWN_128";

/**
 * A zone with DNSSEC. Absence is proved by compact denial (RFC 9824): one NSEC record at the very
 * name that was asked for, which lists the types there and mentions no other real name.
 */
export class SignedZone {
  readonly #zone: Zone;
  readonly #keys: ZoneKeys;
  readonly #now: () => Date;
  readonly #signers = new WeakMap<ZoneKey[], Signer>();

  constructor(zone: Zone, keys: ZoneKeys, now: () => Date) {
    this.#zone = zone;
    this.#keys = keys;
    this.#now = now;
  }

  async answer(question: Question): Promise<Reply> {
    const { type, dnssecOk } = question;
    if (type === NXNAME) return { rcode: Rcode.formatError };
    const found = await this.#zone.answer(question);
    const wantsKeys = isKeyType(type) && question.name.toLowerCase() === this.#zone.apex;
    if (found.rcode === Rcode.refused || !(dnssecOk || wantsKeys)) return found;

    const signer = this.#signerOf(await this.#keys.current());
    const plain = wantsKeys ? positive(question, type, APEX_TTL, signer.keyRecords[type]) : found;
    if (!dnssecOk) return plain;
    // The proof says that the name has an NSEC record. Only a resolver that asks for it will take
    // "no such name" along with that.
    const { compactOk } = question;
    const head = { rcode: compactOk ? plain.rcode : Rcode.ok, compactOk };
    return {
      ...head,
      answers: plain.answers,
      isMissing: plain.rcode === Rcode.nameError,
      sign: () => ({ ...head, isSigned: true, ...this.#sections(question, plain, signer) }),
    };
  }

  #sections(
    question: Question,
    plain: ZoneReply,
    signer: Signer,
  ): Pick<Reply, "answers" | "authorities"> {
    const now = this.#now();
    const signed = (set: RecordSet): RecordSet[] => [set, signer.signaturesOf(set, now)];
    const { answers, authorities = [] } = plain;
    if (answers) return { answers: answers.flatMap(signed) };
    const nsec = nsecOf(question.wire, signer.apex, plain);
    // The proof lists these two types, so it cannot deny them.
    if (plain.rcode === Rcode.ok || !question.compactOk) {
      if (question.type === "NSEC") return { answers: signed(nsec) };
      if (question.type === "RRSIG") return { answers: [signer.signaturesOf(nsec, now)] };
    }
    return { authorities: [...authorities, nsec].flatMap(signed) };
  }

  #signerOf(keys: ZoneKey[]): Signer {
    const signer = this.#signers.get(keys) ?? new Signer(this.#zone.apex, keys);
    this.#signers.set(keys, signer);
    return signer;
  }
}

function nsecOf(owner: Buffer, apex: Buffer, { otherTypes }: ZoneReply): RecordSet {
  const rrtypes: string[] = ["RRSIG", "NSEC", ...(otherTypes?.() ?? [NXNAME])];
  if (owner.length === apex.length) rrtypes.push(...KEY_TYPES);
  // dns-packet cannot write every name, so it writes the types after the root, which is one byte.
  const bitmap = dataOf({ type: "NSEC", data: { nextDomain: ".", rrtypes } }).subarray(1);
  const data = Buffer.concat([successorOf(lowerCase(owner), apex), bitmap]);
  return { owner, type: "NSEC", ttl: SHORT_TTL, data: [data] };
}
