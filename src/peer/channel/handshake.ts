import type { TLSSocket } from "node:tls";
import type { Identity } from "../../client/index.js";
import { createSignature } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import type { Link } from "./channel.js";
import type { Version } from "./frames.js";

// What both ends know of the handshake. docs/channel.md has its bytes.

/** The ALPN names, best first. */
const VERSIONS = new Map<string, Version>([
  ["densys-peer/2", 2],
  ["densys-peer/1", 1],
]);
const KEEP_ALIVE_MS = 30_000;
export const TLS_OPTIONS = { minVersion: "TLSv1.3" as const, ALPNProtocols: [...VERSIONS.keys()] };
export const VERDICT = { admitted: 0, refused: 1, cannotCheck: 2, busy: 3 } as const;

/** The timeout of each step that needs no lookup, however slowly the bytes arrive. */
export const STEP_TIMEOUT_MS = 10_000;
/**
 * The timeout of the whole handshake. Either end may have to wait for the phonebook and its log.
 */
export const HANDSHAKE_MS = 60_000;

/** The TLS exporter value. Both ends sign it, which ties their proofs to this connection. */
export function exportedBy(socket: TLSSocket): Uint8Array {
  if (!VERSIONS.has(socket.alpnProtocol || "")) throw new Error("it speaks another protocol");
  return socket.exportKeyingMaterial(32, "EXPORTER-densys-peer-1", Buffer.alloc(0));
}

/** What a channel needs of a connection whose TLS handshake is over. */
export function linkOver(socket: TLSSocket): Link {
  const version = VERSIONS.get(socket.alpnProtocol || "") as Version;
  // Node's keep-alive gives up after an outage of 10 s, so it is only for peers without heartbeats.
  socket.setNoDelay(true).setKeepAlive(version === 1, KEEP_ALIVE_MS);
  // All is sent by then, so a peer that is slow to close need not keep the process running.
  socket.once("finish", () => socket.unref());
  return { transport: socket, version, remoteAddress: socket.remoteAddress };
}

export function signProof(owner: Identity, proof: Uint8Array): Uint8Array {
  return createSignature(owner.publicKey.scheme, owner.seed, proof);
}

/** Ends the connection unless `work` is done in time. */
export async function within<T>(ms: number, socket: TLSSocket, work: () => Promise<T>): Promise<T> {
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

export function checkPort(port: number, least: 0 | 1): void {
  if (Number.isInteger(port) && port >= least && port <= 65_535) return;
  throw new DensysError("malformed_request", `the port must be a number from ${least} to 65535`);
}
