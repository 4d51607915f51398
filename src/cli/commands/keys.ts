import type { Command } from "commander";
import { Identity } from "../../client/index.js";
import { provisioningUrl } from "../../client/provision.js";
import { equalBytes, toHex } from "../../protocol/bytes.js";
import { type Scheme, samePublicKey } from "../../protocol/eddsa.js";
import { encryptionKeyOf } from "../../protocol/files.js";
import { decodeText, nameArgument, quote } from "../../protocol/text.js";
import { keyAsJson, type Row, table } from "../describe.js";
import { UsageError } from "../failure.js";
import { readInput } from "../input.js";
import { MAX_KEY_FILE_BYTES, readKeyBytes, readSecretKey } from "../keys/secret-formats.js";
import { type Session, withSession } from "../session.js";
import { askPassphrase, tell, warn } from "../terminal.js";
import { define, schemeOption } from "./define.js";

export function addKeyCommands(program: Command): void {
  define(program, "keygen <name>", "make keys for a name, unless it has some here", [
    "densys keygen alice",
    "densys keygen sensor-7 --scheme eddsa-blake2b",
  ])
    .addOption(schemeOption("how the key signs (default: ed25519)"))
    .action(withSession(keygen));

  define(program, "import <name> [path]", "add a secret key that you already have", [
    "densys import alice ~/.ssh/id_ed25519",
    "gpg --export-secret-keys alice@example.org | densys import alice",
    "densys import sensor-7 seed.bin --scheme eddsa-blake2b",
  ])
    .addOption(schemeOption("how a bare 32-byte seed signs (default: ed25519)"))
    .option(
      "--passphrase-file <path>",
      "its first line is the passphrase (or set DENSYS_PASSPHRASE)",
    )
    .option("--encryption-key <path>", "a 32-byte X25519 secret to go with it")
    .action(withSession(importKey));
}

/** The name's newest key, or a new one if it has none. */
export async function ensureKey(
  session: Session,
  name: string,
  scheme?: Scheme,
): Promise<Identity> {
  const keyring = session.keyring(name);
  const [newest] = await keyring.list();
  if (!newest) return keyring.add(Identity.generate(scheme));
  checkScheme(name, newest, scheme);
  tell(`Using the key that is already here for ${quote(name)}. densys rotate replaces it.`);
  return newest;
}

export function checkScheme(
  name: string,
  { publicKey }: Identity,
  scheme: Scheme | undefined,
): void {
  if (!scheme || scheme === publicKey.scheme) return;
  throw new UsageError(
    `${quote(name)} already has an ${publicKey.scheme} key here; leave out --scheme, and change it with densys rotate`,
  );
}

async function keygen(
  session: Session,
  name: string,
  { scheme }: { scheme?: Scheme },
): Promise<void> {
  showKey(session, name, await ensureKey(session, name, scheme), true);
}

interface ImportOptions {
  scheme?: Scheme;
  passphraseFile?: string;
  encryptionKey?: string;
}

async function importKey(
  session: Session,
  name: string,
  path: string | undefined,
  options: ImportOptions,
): Promise<void> {
  const keyring = session.keyring(name);
  const read = await readSecretKey(await readInput(path, MAX_KEY_FILE_BYTES), {
    scheme: options.scheme,
    passphrase: () => readPassphrase(options.passphraseFile),
  });
  const known = await keyring.list();
  const same = known.find(({ publicKey }) => samePublicKey(publicKey, read.publicKey));
  const encryptionSecret = options.encryptionKey
    ? readKeyBytes(await readInput(options.encryptionKey, MAX_KEY_FILE_BYTES))
    : (read.encryptionSecret ?? same?.encryptionSecret);
  const identity = new Identity({
    seed: read.seed,
    scheme: read.publicKey.scheme,
    encryptionSecret,
  });
  if (!same || !equalBytes(same.keyFile, identity.keyFile)) await keyring.add(identity);
  if (!same && known.length > 0) {
    warn(
      `the other keys of ${quote(name)} are kept; to hand the name to this one: densys rotate ${nameArgument(name)}`,
    );
  }
  showKey(session, name, identity, known.length === 0);
}

async function readPassphrase(path: string | undefined): Promise<string> {
  if (!path) return process.env.DENSYS_PASSPHRASE ?? askPassphrase();
  return decodeText(await readInput(path, MAX_KEY_FILE_BYTES)).split("\n")[0] ?? "";
}

function showKey(
  session: Session,
  name: string,
  { publicKey, keyFile }: Identity,
  offerToProvision: boolean,
): void {
  const { folder } = session.keyring(name);
  const encryptionKey = toHex(encryptionKeyOf(keyFile)) || undefined;
  const page = provisioningUrl(session.server, name, publicKey);
  const nextSteps: Row[] = [
    ["to provision", `densys provision ${nameArgument(name)}`],
    ["or open", page],
  ];
  session.result(
    { name, ...keyAsJson(publicKey), encryptionKey, folder, page },
    ...table([
      ["signing key", `${toHex(publicKey.key)} (${publicKey.scheme})`],
      ["encryption key", encryptionKey],
      ["secrets in", folder],
      ...(offerToProvision ? nextSteps : []),
    ]),
  );
}
