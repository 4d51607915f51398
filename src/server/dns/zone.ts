import type { Answer } from "dns-packet";
import type { HostQuestion } from "../../phonebook/directory.js";
import type { Phonebook } from "../../phonebook/phonebook.js";
import { toHex } from "../../protocol/bytes.js";
import { type Question, Rcode, type Reply } from "./message.js";

/** Addresses change, and a name that is missing now may be provisioned in a moment. */
const SHORT_TTL = 30;
const APEX_TTL = 3600;

/** ANY gets one small record set, as RFC 8482 allows. */
const HOST_QUESTIONS: Record<string, HostQuestion> = {
  AAAA: "address",
  TXT: "owner",
  ANY: "owner",
};

/** The phonebook as a DNS zone. */
export class Zone {
  readonly #phonebook: Phonebook;
  readonly #apex: string;
  readonly #nameServers: string[];

  constructor(phonebook: Phonebook, apex: string, nameServers: string[]) {
    this.#phonebook = phonebook;
    this.#apex = apex;
    this.#nameServers = nameServers;
  }

  async answer({ name, type, isInternet }: Question): Promise<Reply> {
    const host = name.toLowerCase();
    if (!isInternet || type === "AXFR" || type === "IXFR") return { rcode: Rcode.refused };
    if (host === this.#apex) return this.#answerApex(name, type);
    if (!host.endsWith(`.${this.#apex}`)) return { rcode: Rcode.refused };

    const labels = host.slice(0, -this.#apex.length - 1);
    const found = await this.#phonebook.findHost(labels, HOST_QUESTIONS[type] ?? "existence");
    if (found === "absent") return this.#negative(Rcode.nameError);
    if (found === "empty") return this.#negative(Rcode.ok);
    if ("address" in found)
      return positive({ type: "AAAA", name, ttl: SHORT_TTL, data: found.address });
    const data = `v=densys1 scheme=${found.owner.scheme} key=${toHex(found.owner.key)}`;
    return positive({ type: "TXT", name, ttl: SHORT_TTL, data });
  }

  #answerApex(name: string, type: string): Reply {
    if (type === "SOA" || type === "ANY") return positive(this.#soa(name, APEX_TTL));
    if (type !== "NS") return this.#negative(Rcode.ok);
    return positive(
      ...this.#nameServers.map((data): Answer => ({ type, name, ttl: APEX_TTL, data })),
    );
  }

  #negative(rcode: number): Reply {
    return { rcode, authorities: [this.#soa(this.#apex, SHORT_TTL)] };
  }

  /** Every server reads the one database, so no secondary ever looks at the serial or timers. */
  #soa(name: string, ttl: number): Answer {
    const timers = { refresh: 3600, retry: 600, expire: 1_209_600, minimum: SHORT_TTL };
    const [mname = ""] = this.#nameServers;
    return {
      type: "SOA",
      name,
      ttl,
      data: { mname, rname: `hostmaster.${this.#apex}`, serial: 1, ...timers },
    };
  }
}

function positive(...answers: Answer[]): Reply {
  return { rcode: Rcode.ok, answers };
}
