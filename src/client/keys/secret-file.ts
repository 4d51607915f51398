// What the readers of other tools' secret keys have in common.
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";

/** Gets a passphrase for `open`, which throws `WrongPassphrase` if it does not fit. */
export interface Ask {
  use<T>(open: (passphrase: string) => Promise<T>): Promise<T>;
}

export class WrongPassphrase extends DensysError {
  constructor(message = "the key file does not open with this passphrase") {
    super("invalid_key", message);
  }
}

/** Too long for raw key bytes, which may start like anything. */
export function isLong(file: Uint8Array): boolean {
  return file.length > 3 * KEY_BYTES;
}

/** The libraries' own messages help little, and could quote the secret. */
export function attempt<T>(
  read: (passphrase?: string) => T | Promise<T>,
  ask?: Ask | false,
): Promise<T> {
  const once = async (passphrase?: string): Promise<T> => {
    try {
      return await read(passphrase);
    } catch {
      throw ask ? new WrongPassphrase() : unreadable("is damaged; export it again");
    }
  };
  return ask ? ask.use(once) : once();
}

export function isPublic(): DensysError {
  return unreadable(
    "is a public key, not a secret one; give the secret key (with gpg: --export-secret-keys)",
  );
}

/** What `densys export --format age` and `age-keygen` write is easily taken for a backup. */
export function refuseAgeIdentity(text: string): void {
  if (!/^\s*AGE-SECRET-KEY-/im.test(text)) return;
  throw unreadable(
    "is for age -d -i, and is no backup of a name; give a file that densys export wrote without --format age",
  );
}

export function notEd25519(kind: string | undefined): DensysError {
  return unreadable(`is of type ${kind}; densys needs an Ed25519 key`);
}

export function unreadable(fault: string): DensysError {
  return new DensysError("invalid_key", `the key file ${fault}`);
}
