// relay/ is a device's side of the server's relay. This file is its lowest layer: one registration
// or one stream for each call of a function, with no retries and no policy. Nothing that the relay
// says is proof of who is at the other end.

import type { Identity } from "../../client/index.js";
import { createSignature } from "../../protocol/base/eddsa.js";
import type { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName, tryFoldName } from "../../protocol/names/name.js";
import { foldService, foldServices } from "../../protocol/relay/service.js";
import { type RelayPurpose, relayProof } from "../../protocol/signing/channel-proof.js";
import { ask, type Endpoint } from "./connection.js";
import { RelayStream } from "./stream.js";

export type { RelayStream };

/**
 * Only the server can tell an end its outside IPv4 address and port, while it knows its IPv6 ones.
 * So a stream that goes over IPv4 lets it try for a direct path in both families.
 */
const STREAM_FAMILY = 4;

interface LinkOptions {
  server: string;
  name: string;
  /** The name's present owner key. */
  identity: Identity;
  signal?: AbortSignal | undefined;
}

export interface Call {
  /** On the server's word. */
  caller: FoldedName;
  service: string;
  /** Good once, for a few seconds. To turn a call down, do nothing. */
  accept(): Promise<RelayStream>;
}

export interface Registration {
  /**
   * Undefined after `close` or an abort. Otherwise the reason is "replaced", "not_owner", or for a
   * lost connection "unreachable" or "unavailable". It never rejects.
   */
  closed: Promise<DensysError | undefined>;
  /** Streams that were accepted go on. */
  close(): void;
  seenAs: Endpoint;
}

/** Listens for calls to these services of the name. `signal` also ends the registration. */
export async function register(
  options: LinkOptions & { services: string[]; onCall(call: Call): void },
): Promise<Registration> {
  const { server, signal } = options;
  const services = foldServices(options.services);
  const prove = prover(options, { services });
  let isClosed = false;
  return ask({
    server,
    signal,
    noAnswer: "the relay did not take the registration",
    request: (nonce, origin) => ({
      case: "listen",
      value: { proof: prove(nonce, origin), services },
    }),
    onCall: ({ caller: spelling, service, token }) => {
      const caller = tryFoldName(spelling);
      if (isClosed || !caller || !services.includes(service)) return;
      options.onCall({ caller, service, accept: () => accept(server, token, signal) });
    },
    onReady: (connection) => {
      const close = (): void => {
        isClosed = true;
        connection.hangUp();
      };
      signal?.addEventListener("abort", close);
      const closed = connection.closed.then((error) => {
        signal?.removeEventListener("abort", close);
        return isClosed ? undefined : (error ?? connection.lost("it hung up"));
      });
      return { closed, close, seenAs: connection.seenAs };
    },
  });
}

/**
 * Calls a listener's service. If it is offline, lacks the service or does not take the call, the
 * reason is "no_answer". `signal` ends the attempt, but not a stream that has been returned.
 */
export async function dial(
  options: LinkOptions & { listener: string; service: string },
): Promise<RelayStream> {
  const wanted = { listener: foldName(options.listener), service: foldService(options.service) };
  const prove = prover(options, wanted);
  const service = wanted.service ? ` for the service ${quote(wanted.service)}` : "";
  return ask({
    server: options.server,
    signal: options.signal,
    family: STREAM_FAMILY,
    noAnswer: `${quote(options.listener)} does not answer: it is offline, is not listening${service}, or does not allow ${quote(options.name)}`,
    request: (nonce, origin) => ({
      case: "dial",
      value: { proof: prove(nonce, origin), ...wanted },
    }),
    onReady: (connection) => new RelayStream(connection),
  });
}

function accept(server: string, token: Uint8Array, signal?: AbortSignal): Promise<RelayStream> {
  return ask({
    server,
    signal,
    family: STREAM_FAMILY,
    noAnswer: "the call has ended",
    request: () => ({ case: "accept", value: token }),
    onReady: (connection) => new RelayStream(connection),
  });
}

function prover(
  { name: spelling, identity }: LinkOptions,
  purpose: RelayPurpose,
): (nonce: Uint8Array, origin: string) => { name: string; origin: string; signature: Uint8Array } {
  const name = foldName(spelling);
  return (nonce, origin) => {
    const proof = relayProof(name, nonce, origin, purpose);
    return {
      name,
      origin,
      signature: createSignature(identity.publicKey.scheme, identity.seed, proof),
    };
  };
}
