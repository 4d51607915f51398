// Node trusts its own list of certificate authorities (CAs). Private ones are in the system's.

import { readdirSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import tls, { type SecureContext } from "node:tls";
import { decodeText } from "../../protocol/base/text.js";

const BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
  "/etc/ssl/cert.pem",
];
const FOLDERS = ["/etc/ssl/certs", "/etc/pki/tls/certs"];
const CERTIFICATE = /-----BEGIN (?:TRUSTED )?CERTIFICATE-----[^-]+-----END [A-Z ]+-----/g;
const UNKNOWN_ISSUER = /SELF_SIGNED_CERT|UNABLE_TO_GET_ISSUER|UNABLE_TO_VERIFY_LEAF|CERT_UNTRUSTED/;

let context: SecureContext | undefined;

/** Trusts Node's authorities and the system's. Reading them takes a while, so ask late. */
export function systemTrust(): SecureContext {
  context ??= tls.createSecureContext({
    ca: [...new Set([...tls.rootCertificates, ...inKeychain(), ...files().flatMap(readPem)])],
  });
  return context;
}

/** The failure behind `error`, if it is a certificate that no trusted authority has signed. */
export function unknownIssuerIn(error: unknown): Error | undefined {
  if (!(error instanceof Error)) return undefined;
  const { code = "" } = error as NodeJS.ErrnoException;
  return UNKNOWN_ISSUER.test(code) ? error : unknownIssuerIn(error.cause);
}

/** Adds the next step to a failure of that kind, and leaves any other as it is. */
export function withCertificateAdvice(error: unknown): unknown {
  const failure = unknownIssuerIn(error);
  if (!failure) return error;
  const { SSL_CERT_FILE } = process.env;
  const advice =
    SSL_CERT_FILE && readPem(SSL_CERT_FILE).length === 0
      ? `SSL_CERT_FILE names ${SSL_CERT_FILE}, which is missing, unreadable or not PEM`
      : "if it is from a private CA, add that CA to the system's store, or name its PEM file in SSL_CERT_FILE";
  return new Error(`the certificate is not trusted (${failure.message}); ${advice}`);
}

/** As in OpenSSL, each variable takes the place of its default. */
function files(): string[] {
  const { SSL_CERT_FILE, SSL_CERT_DIR, NODE_EXTRA_CA_CERTS } = process.env;
  return [
    ...(NODE_EXTRA_CA_CERTS ? [NODE_EXTRA_CA_CERTS] : []),
    ...(SSL_CERT_FILE ? [SSL_CERT_FILE] : BUNDLES),
    ...(SSL_CERT_DIR ? SSL_CERT_DIR.split(delimiter) : FOLDERS).flatMap((folder) =>
      orNone(() => readdirSync(folder).map((file) => join(folder, file))),
    ),
  ];
}

function readPem(path: string): string[] {
  return orNone(() => decodeText(readFileSync(path)).match(CERTIFICATE) ?? []);
}

/** The stores of macOS and Windows, which Node can read from 22.15 on. */
function inKeychain(): string[] {
  const { getCACertificates } = tls as { getCACertificates?(store: string): string[] };
  return process.platform === "linux" ? [] : (getCACertificates?.("system") ?? []);
}

function orNone(read: () => string[]): string[] {
  try {
    return read();
  } catch {
    return [];
  }
}
