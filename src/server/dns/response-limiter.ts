import ipaddr from "ipaddr.js";
import { RateLimiter } from "../../phonebook/limits/rate-limiter.js";
import { DNS_RESPONSE_ALLOWANCE } from "../limits.js";
import { type Query, Rcode, type Reply, truncate } from "./message.js";

/** Response rate limiting: keeps forged UDP queries from aiming our answers at a victim. */
export class ResponseLimiter {
  readonly #limiter = new RateLimiter(DNS_RESPONSE_ALLOWANCE);

  /** Over the limit, half the answers are dropped. The rest send a real resolver on to TCP. */
  filter(address: string, { question }: Query, reply: Reply): Reply | undefined {
    // Errors count as one answer whatever the name, or random names would escape the limit.
    const rcode = reply.isMissing ? Rcode.nameError : reply.rcode;
    const answer =
      rcode === Rcode.ok && typeof question === "object"
        ? `${reply.answers ? question.type : ""} ${question.name.toLowerCase()}`
        : rcode;
    if (this.#limiter.take(`${prefixOf(address)} ${answer}`, 1, performance.now()) === 0)
      return reply;
    return Math.random() < 0.5 ? truncate(reply) : undefined;
  }
}

function prefixOf(address: string): string {
  const bytes = ipaddr.process(address.replace(/%.*/, "")).toByteArray();
  return bytes.slice(0, bytes.length === 4 ? 3 : 7).join();
}
