// The client's way to one server. Every call has a timeout and a bound on its answer, transient failures
// are retried, and every failure becomes a `DensysError` whose text is safe to print.

import {
  type CallOptions,
  type Client,
  Code,
  ConnectError,
  createClient,
  type Transport,
} from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import { RefusalSchema, type Refusal as WireRefusal } from "../../../gen/densys/v1/error_pb.js";
import { LogService } from "../../../gen/densys/v1/log_pb.js";
import { PhonebookService } from "../../../gen/densys/v1/phonebook_pb.js";
import { DensysError, hasReason, messageOf, type Reason } from "../../protocol/base/errors.js";
import { printable, quote } from "../../protocol/base/text.js";
import { fromWire, WIRE_REASONS } from "../../protocol/records/wire.js";
import { boundedFetch } from "./bounded-fetch.js";

/** If Retry-After is longer than this, the call fails instead of waiting. */
const MAX_WAIT_SECONDS = 30;
const MAX_BACKOFF_MS = 30_000;
/** A cap on Retry-After: a much longer delay would overflow setTimeout, and fire at once. */
const MAX_RETRY_AFTER_SECONDS = 3600;
const MAX_MESSAGE_LENGTH = 2000;

export type Rpc = Client<typeof PhonebookService>;

export interface ConnectionOptions {
  /** The server's base URL, such as "https://densys.example". */
  server: string;
  /** Replaces the default, which is Connect over `fetch`. Bound its answers with `readMaxBytes`. */
  transport?: Transport;
  /** How often to try again when the server is away or busy. The default is 3. */
  retries?: number;
  /** For one attempt. The default is 15,000. */
  timeoutMs?: number;
}

/** The generated client, with retries and typed errors. */
export class Connection {
  readonly server: string;
  readonly rpc: Rpc;
  readonly log: Client<typeof LogService>;
  readonly retries: number;
  readonly timeoutMs: number;

  constructor({ server, transport, retries = 3, timeoutMs = 15_000 }: ConnectionOptions) {
    this.server = baseUrlOf(server);
    transport ??= createConnectTransport({
      baseUrl: this.server,
      useBinaryFormat: true,
      fetch: boundedFetch,
    });
    this.rpc = createClient(PhonebookService, transport);
    this.log = createClient(LogService, transport);
    this.retries = retries;
    this.timeoutMs = timeoutMs;
  }

  /** `onDoubt` runs after each failed attempt that the server may have carried out all the same. */
  async call<T>(
    send: (rpc: Rpc, options: CallOptions) => Promise<T>,
    onDoubt?: () => void,
  ): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await send(this.rpc, { timeoutMs: this.timeoutMs });
      } catch (cause) {
        const error = this.translate(cause);
        const tooLong = (error.retryAfterSeconds ?? 0) > MAX_WAIT_SECONDS;
        if (!isTransient(error) || attempt >= this.retries || tooLong) throw error;
        if (error.reason !== "rate_limited") onDoubt?.();
        await sleep(backoffMs(attempt, error));
      }
    }
  }

  translate(cause: unknown): DensysError {
    if (cause instanceof DensysError) return cause;
    const error = ConnectError.from(cause);
    const [refusal] = error.findDetails(RefusalSchema);
    if (refusal) return errorOf(refusal);
    // Without a Refusal, the answer is from Connect itself or from a proxy.
    const retryAfterSeconds = Math.max(Number(error.metadata.get("retry-after")), 0) || undefined;
    const reason = retryAfterSeconds ? "unavailable" : REASONS_BY_CODE[error.code];
    if (reason)
      return new DensysError(reason, serversWords(error.rawMessage), { retryAfterSeconds, cause });
    const why = serversWords(messageOf(rootCause(error)).trim()).replace(
      /.*wrong version number.*/,
      "it does not speak TLS; try http://",
    );
    return new DensysError(
      "unreachable",
      `cannot reach a densys server at ${this.server}: ${why}`,
      { cause },
    );
  }
}

const REASONS_BY_CODE: Partial<Record<Code, Reason>> = {
  [Code.InvalidArgument]: "malformed_request",
  [Code.ResourceExhausted]: "too_large",
};

export function errorOf({ reason, message, retryAfterSeconds }: WireRefusal): DensysError {
  return new DensysError(
    fromWire(WIRE_REASONS, reason) ?? "malformed_request",
    serversWords(message),
    {
      retryAfterSeconds: retryAfterSeconds || undefined,
    },
  );
}

/** Whether the same request may succeed later. */
export function isTransient(error: unknown): boolean {
  return hasReason(error, "unreachable", "unavailable", "rate_limited");
}

/** Doubles from 200 ms, with jitter, and is no less than the server asked for, up to an hour. */
export function backoffMs(attempt: number, error?: DensysError): number {
  const ceiling = Math.min(200 * 2 ** attempt, MAX_BACKOFF_MS);
  return (
    Math.min(error?.retryAfterSeconds ?? 0, MAX_RETRY_AFTER_SECONDS) * 1000 +
    ceiling * (0.5 + Math.random() / 2)
  );
}

/** Ends early, without an error, when `signal` aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, signal?.aborted ? 0 : ms);
    signal?.addEventListener("abort", wake);
  });
}

function serversWords(text: string): string {
  return printable(
    text.length > MAX_MESSAGE_LENGTH ? `${text.slice(0, MAX_MESSAGE_LENGTH)}…` : text,
  );
}

function rootCause(error: unknown): unknown {
  if (error instanceof Error && error.cause) return rootCause(error.cause);
  return error instanceof ConnectError ? error.rawMessage : error;
}

export function baseUrlOf(server: string): string {
  if (!/^https?:\/\//i.test(server) || !URL.canParse(server)) {
    throw new DensysError(
      "malformed_request",
      `the server ${quote(server)} is not a URL; write it like https://densys.example`,
    );
  }
  const { origin, pathname } = new URL(server);
  return origin + pathname.replace(/\/+$/, "");
}
