import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { type ConnectionOptions, createSecureContext, type SecureVersion } from "node:tls";
import { messageOf } from "../../protocol/base/errors.js";
import { DatabaseUrlError, type Parameters } from "./url.js";

/** False for plain text. */
export type Encryption = ConnectionOptions | false;

export const TLS_KEYWORDS = [
  "ssl",
  "sslmode",
  "sslrootcert",
  "sslcert",
  "sslkey",
  "sslpassword",
  "sslcrl",
  "sslsni",
  "ssl_min_protocol_version",
  "ssl_max_protocol_version",
];

const MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const SYNONYMS: Record<string, string> = { true: "verify-full", false: "disable" };

/** The ways to connect that `sslmode` allows, in the order in which psql tries them. */
export function encryptionsOf(given: Parameters): Encryption[] {
  const mode = modeOf(given);
  if (mode === "disable") return [false];
  const tls = tlsOptions(given, mode);
  if (mode === "allow") return [false, tls];
  return mode === "prefer" ? [tls, false] : [tls];
}

function modeOf(given: Parameters): string {
  if (given.get("sslrootcert") === "system") return "verify-full";
  // Whoever names a certificate does not expect a silent return to plain text.
  const usual = given.has("sslrootcert") || given.has("sslcert") ? "require" : "prefer";
  const text = given.get("sslmode") ?? (process.env.PGSSL || usual);
  const mode = SYNONYMS[text] ?? text;
  if (MODES.includes(mode)) return mode;
  throw new DatabaseUrlError(`needs one of ${MODES.join(", ")} for sslmode`);
}

function tlsOptions(given: Parameters, mode: string): ConnectionOptions {
  const isPublic = given.get("sslrootcert") === "system";
  const ca = isPublic ? undefined : read(given, "sslrootcert", "root.crt");
  const cert = read(given, "sslcert", "postgresql.crt");
  const context = {
    ca,
    cert,
    key: cert && read(given, "sslkey", "postgresql.key"),
    crl: ca && read(given, "sslcrl", "root.crl"),
    passphrase: given.get("sslpassword"),
    minVersion: given.get("ssl_min_protocol_version") as SecureVersion | undefined,
    maxVersion: given.get("ssl_max_protocol_version") as SecureVersion | undefined,
  };
  try {
    return {
      secureContext: createSecureContext(context),
      rejectUnauthorized: ca !== undefined || mode.startsWith("verify"),
      // A public authority signs for anyone, so there the name is always checked.
      ...(ca && mode !== "verify-full" && { checkServerIdentity: () => undefined }),
      ...(given.get("sslsni") === "0" && { servername: "" }),
    };
  } catch (error) {
    throw new DatabaseUrlError(
      `has an unusable sslcert, sslkey, sslpassword, sslcrl or TLS version: ${messageOf(error)}`,
    );
  }
}

function read(given: Parameters, key: string, usualName: string): Buffer | undefined {
  const path = given.get(key) ?? usualFile(usualName);
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new DatabaseUrlError(`needs the file for ${key}, which cannot be read (${code})`);
  }
}

function usualFile(name: string): string | undefined {
  try {
    const path = join(homedir() || "/", ".postgresql", name);
    return existsSync(path) ? path : undefined;
  } catch {
    // A user with no account has no home.
    return undefined;
  }
}
