// What the zone answers. This file maps names in the phonebook to records, and refuses questions
// outside the zone and zone transfers. signed-zone.ts adds DNSSEC, signing each answer on demand.

import { createHash } from "node:crypto";
import type { HostQuestion } from "../../../phonebook/directory.js";
import type { Phonebook } from "../../../phonebook/phonebook.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { parseGua } from "../../../protocol/records/gua.js";
import { type SshHostKey, sshHostKeysOf } from "../../../protocol/records/ssh-host-keys.js";
import { type Question, Rcode, type Reply } from "../wire/message.js";
import { dataOf, type RecordSet, type RecordType, wireNameOf } from "../wire/records.js";

/** Addresses change, and a name that is missing now may be provisioned in a moment. */
export const SHORT_TTL = 30;
export const APEX_TTL = 3600;

/** ANY gets one small record set, as RFC 8482 allows. */
const HOST_QUESTIONS: Record<string, HostQuestion> = { AAAA: "gua", TXT: "owner", ANY: "owner" };

const SSHFP_ALGORITHMS: Record<SshHostKey["type"], number> = {
  "ssh-rsa": 1,
  "ecdsa-sha2-nistp256": 3,
  "ecdsa-sha2-nistp384": 3,
  "ecdsa-sha2-nistp521": 3,
  "ssh-ed25519": 4,
};
const SSHFP_SHA256 = 2;

interface ZoneOptions {
  apex: string;
  nameServers: string[];
  /** Fingerprints are worth nothing unless they are signed. */
  hasSshfp: boolean;
}

export interface ZoneReply extends Reply {
  /** For a name that exists without the type asked for: the types that it has. */
  otherTypes?: () => RecordType[];
}

/** The phonebook as a DNS zone. */
export class Zone {
  readonly apex: string;
  readonly #phonebook: Phonebook;
  readonly #hasSshfp: boolean;
  readonly #ns: Buffer[];
  readonly #soa: RecordSet;

  constructor(phonebook: Phonebook, { apex, nameServers, hasSshfp }: ZoneOptions) {
    this.apex = apex;
    this.#phonebook = phonebook;
    this.#hasSshfp = hasSshfp;
    this.#ns = nameServers.map(wireNameOf);
    this.#soa = soaOf(apex, nameServers);
  }

  async answer(question: Question): Promise<ZoneReply> {
    const { name, type, isInternet } = question;
    const host = name.toLowerCase();
    if (!isInternet || type === "AXFR" || type === "IXFR") return { rcode: Rcode.refused };
    if (host === this.apex) return this.#answerApex(question);
    if (!host.endsWith(`.${this.apex}`)) return { rcode: Rcode.refused };
    return this.#answerHost(question, host.slice(0, -this.apex.length - 1));
  }

  #answerApex(question: Question): ZoneReply {
    const { type } = question;
    if (type === "SOA" || type === "ANY")
      return positive(question, "SOA", APEX_TTL, this.#soa.data);
    if (type === "NS") return positive(question, type, APEX_TTL, this.#ns);
    return this.#noData(() => ["NS", "SOA"]);
  }

  async #answerHost(question: Question, labels: string): Promise<ZoneReply> {
    const { type } = question;
    const wantsSshfp = type === "SSHFP" && this.#hasSshfp;
    const wanted = wantsSshfp ? "gua" : (HOST_QUESTIONS[type] ?? "existence");
    const found = await this.#phonebook.findHost(labels, wanted);
    if (found === "absent") return { rcode: Rcode.nameError, authorities: [this.#soa] };
    if (found === "empty") return this.#noData(() => []);
    if ("owner" in found) {
      const data = `v=densys1 scheme=${found.owner.scheme} key=${toHex(found.owner.key)}`;
      return positive(question, "TXT", SHORT_TTL, [dataOf({ type: "TXT", data })]);
    }
    const { gua } = found;
    if (!gua) return this.#noData(() => ["TXT"]);
    if (type === "AAAA")
      return positive(question, type, SHORT_TTL, [dataOf({ type, data: parseGua(gua).address })]);
    const sshfp = wantsSshfp ? sshHostKeysOf(gua).map(sshfpOf) : [];
    if (sshfp.length > 0) return positive(question, "SSHFP", SHORT_TTL, sshfp);
    return this.#noData(() =>
      this.#hasSshfp && sshHostKeysOf(gua).length > 0 ? ["TXT", "AAAA", "SSHFP"] : ["TXT", "AAAA"],
    );
  }

  #noData(otherTypes: () => RecordType[]): ZoneReply {
    return { rcode: Rcode.ok, authorities: [this.#soa], otherTypes };
  }
}

export function positive({ wire }: Question, type: RecordType, ttl: number, data: Buffer[]): Reply {
  return { rcode: Rcode.ok, answers: [{ owner: wire, type, ttl, data }] };
}

/** Every server reads the one database, so no secondary ever looks at the serial or timers. */
function soaOf(apex: string, [mname = ""]: string[]): RecordSet {
  const timers = { refresh: 3600, retry: 600, expire: 1_209_600, minimum: SHORT_TTL };
  const data = { mname, rname: `hostmaster.${apex}`, serial: 1, ...timers };
  const type = "SOA";
  return { owner: wireNameOf(apex), type, ttl: SHORT_TTL, data: [dataOf({ type, data })] };
}

function sshfpOf({ type, blob }: SshHostKey): Buffer {
  const fingerprint = createHash("sha256").update(blob).digest();
  return Buffer.concat([Uint8Array.of(SSHFP_ALGORITHMS[type], SSHFP_SHA256), fingerprint]);
}
