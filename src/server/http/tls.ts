import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { createSecureContext, createServer, type Server, type TLSSocket } from "node:tls";
import type { Logger } from "pino";
import { messageOf } from "../../protocol/base/errors.js";
import { HEADERS_TIMEOUT_MS } from "../base/limits.js";
import { isDisconnected } from "./node-internals.js";

const CHECK_INTERVAL_MS = 2000;
const RESET_CHECK_MS = 1000;

interface TlsFiles {
  cert: string;
  key: string;
}

/** Terminates TLS on connections that are handed to it, and reloads its certificate on a change. */
export class TlsTerminator {
  readonly server: Server;
  readonly #files: TlsFiles;
  readonly #log: Logger;
  readonly #timer: NodeJS.Timeout;
  #loaded: TlsFiles;
  #lastWarning = "";

  constructor(files: TlsFiles, log: Logger) {
    this.#files = files;
    this.#log = log;
    this.#loaded = load(files);
    this.server = createServer({
      ...this.#loaded,
      ALPNProtocols: ["h2", "http/1.1"],
      handshakeTimeout: HEADERS_TIMEOUT_MS,
    }).on("tlsClientError", (_error, socket) => socket.destroy());
    this.server.on("secureConnection", checkForReset);
    // Polled, not watched: renewal tools swap symlinks and whole folders.
    this.#timer = setInterval(() => this.reload(), CHECK_INTERVAL_MS).unref();
  }

  /** A pair that does not load, as halfway through a renewal, leaves the old one in use. */
  reload(): void {
    try {
      const pair = load(this.#files, this.#loaded);
      this.#lastWarning = "";
      if (pair === this.#loaded) return;
      this.server.setSecureContext(pair);
      this.#loaded = pair;
      this.#log.info("loaded a new TLS certificate");
    } catch (error) {
      const warning = messageOf(error);
      if (warning !== this.#lastWarning) this.#log.warn(`${warning}; keeping the old one`);
      this.#lastWarning = warning;
    }
  }

  close(): void {
    clearInterval(this.#timer);
  }
}

/**
 * If a reset meets the handshake's last write, Node reports nothing, and no later write finishes or
 * fails. So we check once, a moment later.
 */
function checkForReset(socket: TLSSocket): void {
  const timer = setTimeout(() => {
    if (isDisconnected(socket)) socket.destroy();
  }, RESET_CHECK_MS);
  socket.once("close", () => clearTimeout(timer));
}

function load(files: TlsFiles, current?: TlsFiles): TlsFiles {
  try {
    const pair = { cert: readFileSync(files.cert, "utf8"), key: readFileSync(files.key, "utf8") };
    if (pair.cert === current?.cert && pair.key === current.key) return current;
    if (!pair.cert.includes("BEGIN CERTIFICATE") || !pair.key.includes("PRIVATE KEY")) {
      throw new Error("they must name a PEM certificate and a PEM private key, in that order");
    }
    // This checks what a TLS context does not: empty files, and keys of another algorithm.
    if (!new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key))) {
      throw new Error("the key does not belong to the certificate");
    }
    createSecureContext(pair);
    return pair;
  } catch (error) {
    throw new Error(`cannot load DENSYS_TLS_CERT and DENSYS_TLS_KEY: ${messageOf(error)}`);
  }
}
