// Reads secret keys for `densys import`: our own files, other tools' formats, and bare seeds.

import { createPrivateKey } from "node:crypto";
import { Identity, type KeyExport, readKeyExport } from "../../client/index.js";
import { readOpenPgpSecret } from "../../client/keys/openpgp-secret.js";
import {
  decryptSecretFile,
  notEd25519,
  type PassphraseSource,
  publicKeyGiven,
  readOrRefuse,
  recognizeKeyFile,
  refuseAgeIdentity,
  unreadable,
} from "../../client/keys/secret-file.js";
import { equalBytes } from "../../protocol/base/bytes.js";
import { SCHEMES, type Scheme } from "../../protocol/base/eddsa.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { decodeText, readBinaryFile } from "../../protocol/base/text.js";
import { type KeyCipher, parseProtectedKey } from "./key-file.js";

export const MAX_KEY_FILE_BYTES = 1_048_576;

interface ReadOptions {
  /** The scheme of a bare seed. Every other format implies its own. */
  scheme?: Scheme;
  /** Asked only if the file is encrypted. */
  passphrases: PassphraseSource;
  keyCipher: KeyCipher;
}

/**
 * Public keys given by mistake: OpenSSH lines, age recipients, PEM, and their base64 or DER bodies.
 */
const PUBLIC_FORMS =
  /^(?:\S+ +)?(ssh-|ecdsa-|sk-)\S+ +AAAA|^age1\w{58}|BEGIN (\w+ )?(PUBLIC KEY|CERTIFICATE)|^(MCowBQYDK2V|AAAAC3NzaC1lZDI1NTE5|0\*0\cE\cF\cC\+e)/m;

/** Reads secret keys in any of the forms that people keep them in. */
export async function readSecrets(file: Uint8Array, options: ReadOptions): Promise<KeyExport> {
  const { scheme, passphrases, keyCipher } = options;
  const text = decodeText(file).trim();
  switch (recognizeKeyFile(file)) {
    case "encrypted":
      return readSecrets(
        await passphrases.use((passphrase) => decryptSecretFile(file, passphrase)),
        options,
      );
    case "densys":
      return readKeyExport(text);
    case "protected": {
      const saved = parseProtectedKey(text);
      return saved ? { identities: [await keyCipher.open(saved)] } : readKeyExport(text);
    }
    case "json":
      if (/"(key|publicKey|x)"\s*:/.test(text) && !/"(format|seed|d)"/.test(text))
        throw publicKeyGiven();
      // This throws, and names what is wrong with the file.
      return readKeyExport(text);
    case "openpgp":
      return { identities: [await readOpenPgpSecret(file, passphrases)] };
    case "pem":
      return { identities: [(await readPem(text, passphrases)) ?? readBareKey(file, scheme)] };
    case "other":
      return { identities: [readBareKey(file, scheme)] };
  }
}

export function checkReadScheme({ publicKey: { scheme } }: Identity, wanted?: Scheme): void {
  if (wanted && wanted !== scheme)
    throw unreadable(`is an ${scheme} key, not ${wanted}; leave out --scheme`);
}

export function readEncryptionSecret(file: Uint8Array): Uint8Array {
  const wanted = "--encryption-key takes a 32-byte X25519 secret (raw, hex, base32 or base64)";
  const bytes = readKeyBytes(file);
  if (bytes?.length === KEY_BYTES) return bytes;
  throw unreadable(`${bytes ? `holds ${bytes.length} bytes` : "is in no known form"}; ${wanted}`);
}

/** Bytes that may be a secret: raw, or in hex, base32 or base64. */
function readKeyBytes(file: Uint8Array): Uint8Array | undefined {
  const text = decodeText(file).trim();
  refuseAgeIdentity(text);
  const { bytes, kind } = readBinaryFile(file, [2 * KEY_BYTES, KEY_BYTES]) ?? {};
  if (kind === "public" || PUBLIC_FORMS.test(text)) throw publicKeyGiven();
  if (kind === "signature") throw unreadable("is a signature; give the secret key");
  return bytes;
}

/** Undefined if the text holds no complete PEM block. */
async function readPem(text: string, passphrases: PassphraseSource): Promise<Identity | undefined> {
  const pem = /-----BEGIN ([A-Z ]*)PRIVATE KEY-----.*?-----END [A-Z ]+-----/s.exec(text);
  if (!pem) return undefined;
  const block = `${pem[0].replace(/[ \t]*\n\s*/g, "\n")}\n`;
  const read = pem[1] === "OPENSSH " ? readOpenSsh : readPkcs8;
  return new Identity({ seed: await read(block, passphrases) });
}

function readBareKey(file: Uint8Array, scheme: Scheme | undefined): Identity {
  const bytes = readKeyBytes(file);
  if (bytes) return fromKeyBytes(bytes, scheme);
  throw unreadable(
    "is in no known form; give a seed (raw, hex, base32 or base64), PKCS#8 PEM, an OpenSSH key, a gpg secret export or a densys key file",
  );
}

function fromKeyBytes(bytes: Uint8Array, scheme: Scheme | undefined): Identity {
  const seed = bytes.subarray(0, KEY_BYTES);
  if (bytes.length === KEY_BYTES) return new Identity({ seed, scheme });
  if (bytes.length !== 2 * KEY_BYTES)
    throw unreadable(`holds ${bytes.length} bytes; a secret key has 32 or 64`);
  // 64 bytes are a seed and its public key, which shows the scheme.
  const match = SCHEMES.map((candidate) => new Identity({ seed, scheme: candidate })).find(
    ({ publicKey }) => equalBytes(publicKey.key, bytes.subarray(KEY_BYTES)),
  );
  if (match) return match;
  throw unreadable(
    "has 64 bytes, but the second 32 are not the public key of the first; it may be a public key file or a signature, so give the secret key",
  );
}

async function readPkcs8(pem: string, ask: PassphraseSource): Promise<Uint8Array> {
  const key = await readOrRefuse(
    (passphrase) => createPrivateKey({ key: pem, passphrase }),
    pem.includes("ENCRYPTED") && ask,
  );
  if (key.asymmetricKeyType !== "ed25519") throw notEd25519(key.asymmetricKeyType);
  return Buffer.from(key.export({ format: "jwk" }).d ?? "", "base64url");
}

async function readOpenSsh(pem: string, ask: PassphraseSource): Promise<Uint8Array> {
  const { default: sshpk } = await import("sshpk");
  const encrypted = Buffer.from(pem.replace(/-----.*-----/g, ""), "base64").includes("bcrypt");
  const key = await readOrRefuse(
    (passphrase) => sshpk.parsePrivateKey(pem, "ssh-private", { passphrase }),
    encrypted && ask,
  );
  if (key.type !== "ed25519") throw notEd25519(key.type);
  return key.parts.find(({ name }) => (name as string) === "k")?.data ?? new Uint8Array();
}
