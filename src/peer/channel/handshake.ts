import type { TLSSocket } from "node:tls";
import type { Identity } from "../../client/index.js";
import { createSignature } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";

// What both ends know of the handshake. docs/channel.md has its bytes.

const PROTOCOL = "densys-peer/1";
export const TLS_OPTIONS = { minVersion: "TLSv1.3" as const, ALPNProtocols: [PROTOCOL] };
export const VERDICT = { admitted: 0, refused: 1, cannotCheck: 2 } as const;

/** The timeout of each step that needs no lookup, however slowly the bytes arrive. */
export const STEP_TIMEOUT_MS = 10_000;
/**
 * The timeout of the whole handshake. Either end may have to wait for the phonebook and its log.
 */
export const HANDSHAKE_MS = 60_000;

/** The TLS exporter value. Both ends sign it, which ties their proofs to this connection. */
export function exportedBy(socket: TLSSocket): Uint8Array {
  if (socket.alpnProtocol !== PROTOCOL) throw new Error("it speaks another protocol");
  return socket.exportKeyingMaterial(32, "EXPORTER-densys-peer-1", Buffer.alloc(0));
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
