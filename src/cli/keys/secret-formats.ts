import { createPrivateKey } from "node:crypto";
import { Identity } from "../../client/index.js";
import { equalBytes } from "../../protocol/bytes.js";
import { SCHEMES, type Scheme } from "../../protocol/eddsa.js";
import { DensysError } from "../../protocol/errors.js";
import { KEY_BYTES } from "../../protocol/limits.js";
import { dearmor } from "../../protocol/pki/armor.js";
import { startsWithKey } from "../../protocol/pki/layout.js";
import { decodeBinaryText, decodeText } from "../../protocol/text.js";

export const MAX_KEY_FILE_BYTES = 1_048_576;

export interface ReadOptions {
  /** For a bare seed, which does not say. */
  scheme?: Scheme;
  /** Called only if the key has one. */
  passphrase: () => Promise<string>;
}

/** Reads a secret signing key in any of the forms that people keep one in. */
export async function readSecretKey(file: Uint8Array, options: ReadOptions): Promise<Identity> {
  const identity = await identify(file, options);
  const { scheme } = identity.publicKey;
  if (!options.scheme || options.scheme === scheme) return identity;
  throw unreadable(`is an ${scheme} key, not ${options.scheme}; leave out --scheme`);
}

/** 32 or 64 bytes: raw, in hex or in base64. */
export function readKeyBytes(file: Uint8Array): Uint8Array {
  const hasKeyLength = ({ length }: Uint8Array): boolean =>
    length === KEY_BYTES || length === 2 * KEY_BYTES;
  const text = decodeText(file);
  // Random bytes are as good as never all printable, so text is never mistaken for a raw key.
  if (/^[\s!-~]*$/.test(text)) {
    const decoded = decodeBinaryText(text);
    if (decoded && hasKeyLength(decoded)) return decoded;
    if (decoded) throw unreadable(`holds ${decoded.length} bytes; a secret key has 32 or 64`);
  } else {
    // An editor or `echo` may have added a BOM or a line end.
    const forms = Buffer.from(file).toString("latin1").match(RAW_KEY);
    if (forms?.[1]) return Buffer.from(forms[1], "latin1");
  }
  throw unreadable(
    "is in no known form; give a seed (raw, hex or base64), PKCS#8 PEM, an OpenSSH key, a gpg secret export or a densys key file",
  );
}

const RAW_KEY = /^(?:\xef\xbb\xbf)?(.{64}|.{32})\s{0,4}$/s;

async function identify(file: Uint8Array, { scheme, passphrase }: ReadOptions): Promise<Identity> {
  const text = decodeText(file).trim();
  const isLong = file.length > 3 * KEY_BYTES;
  if (isLong && (startsWithKey(file) || text.includes("-----BEGIN PGP"))) {
    return new Identity({ seed: await readOpenPgp(file, passphrase) });
  }
  if (/^\{\s*"/.test(text) && isLong) return Identity.parse(text);
  if (/^(ssh-|ecdsa-)|-----BEGIN (SSH2 )?PUBLIC KEY/.test(text)) throw isPublic();
  const pem = /-----BEGIN ([A-Z ]*)PRIVATE KEY-----.*?-----END [A-Z ]+-----/s.exec(text);
  if (pem) {
    const block = `${pem[0].replace(/[ \t]*\n\s*/g, "\n")}\n`;
    const read = pem[1] === "OPENSSH " ? readOpenSsh : readPkcs8;
    return new Identity({ seed: await read(block, passphrase) });
  }
  return fromKeyBytes(readKeyBytes(file), scheme);
}

function fromKeyBytes(bytes: Uint8Array, scheme: Scheme | undefined): Identity {
  const seed = bytes.subarray(0, KEY_BYTES);
  if (bytes.length === KEY_BYTES) return new Identity({ seed, scheme });
  // The public half tells which scheme the seed is for.
  const match = SCHEMES.map((candidate) => new Identity({ seed, scheme: candidate })).find(
    ({ publicKey }) => equalBytes(publicKey.key, bytes.subarray(KEY_BYTES)),
  );
  if (match) return match;
  throw unreadable(
    "has 64 bytes, but the second 32 are not the public key of the first; give the seed",
  );
}

async function readPkcs8(pem: string, ask: ReadOptions["passphrase"]): Promise<Uint8Array> {
  const passphrase = pem.includes("ENCRYPTED") ? await ask() : undefined;
  const key = await attempt(() => createPrivateKey({ key: pem, passphrase }), passphrase);
  if (key.asymmetricKeyType !== "ed25519") throw notEd25519(key.asymmetricKeyType);
  return Buffer.from(key.export({ format: "jwk" }).d ?? "", "base64url");
}

async function readOpenSsh(pem: string, ask: ReadOptions["passphrase"]): Promise<Uint8Array> {
  const { default: sshpk } = await import("sshpk");
  const encrypted = Buffer.from(pem.replace(/-----.*-----/g, ""), "base64").includes("bcrypt");
  const passphrase = encrypted ? await ask() : undefined;
  const key = await attempt(
    () => sshpk.parsePrivateKey(pem, "ssh-private", { passphrase }),
    passphrase,
  );
  if (key.type !== "ed25519") throw notEd25519(key.type);
  return key.parts.find(({ name }) => (name as string) === "k")?.data ?? new Uint8Array();
}

async function readOpenPgp(file: Uint8Array, ask: ReadOptions["passphrase"]): Promise<Uint8Array> {
  const { readKeys, SecretKeyPacket } = await import("openpgp");
  const binaryKeys = dearmor(file);
  const keys = await attempt(() => readKeys({ binaryKeys }));
  const [packet, ...others] = keys
    .map(({ keyPacket }) => keyPacket)
    .filter((p) => p instanceof SecretKeyPacket);
  if (!packet) throw isPublic();
  if (others.length > 0) throw unreadable("has several keys; export one, by its fingerprint");
  const { algorithm } = packet.getAlgorithmInfo();
  if (algorithm !== "eddsaLegacy" && algorithm !== "ed25519") throw notEd25519(algorithm);
  if (packet.isDummy()) throw unreadable("lacks the primary secret, which is offline or on a card");
  if (!packet.isDecrypted()) {
    const passphrase = await ask();
    await attempt(() => packet.decrypt(passphrase), passphrase);
  }
  await attempt(() => packet.validate());
  return (packet.privateParams as { seed: Uint8Array }).seed;
}

/** The libraries' own messages help little, and could quote the secret. */
async function attempt<T>(read: () => T | Promise<T>, passphrase?: string): Promise<T> {
  try {
    return await read();
  } catch {
    throw unreadable(
      passphrase === undefined
        ? "is damaged; export it again"
        : "does not open with this passphrase",
    );
  }
}

function isPublic(): DensysError {
  return unreadable("is a public key; give the secret one (with gpg: --export-secret-keys)");
}

function notEd25519(kind: string | undefined): DensysError {
  return unreadable(`is of type ${kind}; densys needs an Ed25519 key`);
}

function unreadable(fault: string): DensysError {
  return new DensysError("invalid_key", `the key file ${fault}`);
}
