// What both ends know of the handshake. docs/channel.md has its bytes.

import { constants } from "node:crypto";
import type { Duplex } from "node:stream";
import { connect, createServer, type TLSSocket, type TlsOptions } from "node:tls";
import type { Identity } from "../../client/index.js";
import { createSignature } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { DEFAULT_SERVICE } from "../../protocol/relay/service.js";
import { throwawayCertificate } from "./certificate.js";
import type { Link, Path } from "./channel.js";
import type { Version } from "./frames.js";

/**
 * The ALPN name of a call without a port. It is not offered on a port, so a relay cannot join a
 * caller to a listener that would not check the service.
 */
const CALL_PROTOCOL = "densys-call/1";
const VERSIONS = new Map<string, Version>([
  [CALL_PROTOCOL, 2],
  ["densys-peer/2", 2],
  ["densys-peer/1", 1],
]);
const KEEP_ALIVE_MS = 30_000;
export const TLS_OPTIONS = {
  minVersion: "TLSv1.3" as const,
  ALPNProtocols: ["densys-peer/2", "densys-peer/1"],
};
export const CALL_TLS_OPTIONS = { ...TLS_OPTIONS, ALPNProtocols: [CALL_PROTOCOL] };
export const VERDICT = { admitted: 0, refused: 1, cannotCheck: 2, busy: 3, misrouted: 4 } as const;

/** The timeout of each step that needs no lookup, however slowly the bytes arrive. */
export const STEP_TIMEOUT_MS = 10_000;
/**
 * The timeout of the whole handshake. Either end may have to wait for the phonebook and its log.
 */
export const HANDSHAKE_MS = 60_000;

export function serverOptions(base: TlsOptions): TlsOptions {
  return {
    ...base,
    ...throwawayCertificate(),
    // Node keeps no sessions, so without tickets none can be resumed.
    secureOptions: constants.SSL_OP_NO_TICKET,
    handshakeTimeout: STEP_TIMEOUT_MS,
  };
}

/** Starts a call's TLS as the client. The certificate says nothing; a proof takes its place. */
export function startTls(transport: Duplex): TLSSocket {
  // Else a peer that hangs up during the handshake would be waited for.
  transport.allowHalfOpen = false;
  const socket = connect({ ...CALL_TLS_OPTIONS, socket: transport, rejectUnauthorized: false });
  return socket.on("error", () => socket.destroy());
}

/** Answers a call's TLS. Without a server around it, a TLS socket would not report bad records. */
export function acceptTls(transport: Duplex, options: TlsOptions): Promise<TLSSocket> {
  transport.allowHalfOpen = false;
  const secured = new Promise<TLSSocket>((resolve, reject) => {
    transport.once("close", () => reject(new Error("it hung up")));
    createServer(options, (socket) => resolve(socket.on("error", () => socket.destroy())))
      .on("tlsClientError", (error, socket) => {
        socket.destroy();
        reject(error);
      })
      .emit("connection", transport);
  });
  return within(STEP_TIMEOUT_MS, transport, () => secured);
}

/** The client's wait for the end of the TLS handshake. */
export function secured(socket: TLSSocket): Promise<void> {
  const done = new Promise<void>((resolve, reject) => {
    const fail = (): void => reject(socket.errored ?? new Error("it hung up"));
    if (socket.destroyed) fail();
    socket.once("secureConnect", resolve).once("close", fail);
  });
  return within(STEP_TIMEOUT_MS, socket, () => done);
}

/** The TLS exporter value. Both ends sign it, which ties their proofs to this connection. */
export function exportedBy(socket: TLSSocket): Uint8Array {
  if (!VERSIONS.has(socket.alpnProtocol || "")) throw new Error("it speaks another protocol");
  return socket.exportKeyingMaterial(32, "EXPORTER-densys-peer-1", Buffer.alloc(0));
}

/** What a channel needs of a connection whose TLS handshake is over. */
export function linkOver(socket: TLSSocket, path: Path = "direct"): Link {
  const version = VERSIONS.get(socket.alpnProtocol || "") as Version;
  // Node's keep-alive gives up after an outage of 10 s, so it is only for peers without heartbeats.
  socket.setNoDelay(true).setKeepAlive(version === 1, KEEP_ALIVE_MS);
  // All is sent by then, so a peer that is slow to close need not keep the process running.
  socket.once("finish", () => socket.unref());
  return { transport: socket, version, path, remoteAddress: socket.remoteAddress };
}

export function signProof(owner: Identity, proof: Uint8Array): Uint8Array {
  return createSignature(owner.publicKey.scheme, owner.seed, proof);
}

/** Ends the connection unless `work` is done in time. */
export async function within<T>(ms: number, socket: Duplex, work: () => Promise<T>): Promise<T> {
  const timer = setTimeout(() => socket.destroy(new Error(`no answer in ${ms / 1000} s`)), ms);
  try {
    return await work();
  } finally {
    clearTimeout(timer);
  }
}

/** Leaves whatever follows in the socket. */
export function readExactly(socket: TLSSocket, length: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const look = (): void => {
      const bytes: Buffer | null = socket.read(length);
      if (!bytes && !socket.destroyed) return;
      socket.off("readable", look).off("close", look);
      if (bytes?.length === length) resolve(bytes);
      else reject(socket.errored ?? new Error("it hung up"));
    };
    socket.on("readable", look).on("close", look);
    look();
  });
}

/** Also if it has aborted already. */
export function onAbort(signal: AbortSignal, then: () => void): void {
  if (signal.aborted) then();
  else signal.addEventListener("abort", then);
}

export function destroyOn(signal: AbortSignal, stream: Duplex): void {
  onAbort(signal, () => stream.destroy());
}

export function checkPort(port: number, least: 0 | 1, services: string[]): void {
  if (services.some((service) => service !== DEFAULT_SERVICE))
    throw new DensysError(
      "malformed_request",
      "a service takes the place of a port; give only one",
    );
  if (Number.isInteger(port) && port >= least && port <= 65_535) return;
  throw new DensysError("malformed_request", `the port must be a number from ${least} to 65535`);
}
