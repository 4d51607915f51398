import { ageIdentity, ageRecipient } from "../../client/age.js";
import type { Identity } from "../../client/index.js";
import { encryptWithPassphrase } from "../../client/passphrase.js";
import { equalBytes } from "../../protocol/bytes.js";
import { expandSeed, samePublicKey } from "../../protocol/eddsa.js";
import { quote } from "../../protocol/text.js";
import type { Session } from "../session.js";
import { warn } from "../terminal.js";
import { BRIEFLY } from "./standing.js";

/**
 * The file that `age --identity` takes. A signing key can open letters too, but in that form it
 * still signs, so it is included only where the name has no other key to seal to.
 */
export async function ageIdentityFile(
  session: Session,
  name: string,
  identities: Identity[],
  passphrase: string | undefined,
): Promise<string> {
  const published = await publishedKeyFile(session, name);
  const secrets = new Map<string, Uint8Array>();
  let signs = false;
  for (const { publicKey, seed, keyFile, encryptionSecret } of identities) {
    if (encryptionSecret) secrets.set(ageRecipient(keyFile), encryptionSecret);
    const hasEncryptionKey = identities.some(
      (other) => other.encryptionSecret && samePublicKey(other.publicKey, publicKey),
    );
    if (hasEncryptionKey && !(published && equalBytes(published, publicKey.key))) continue;
    secrets.set(ageRecipient(publicKey.key), expandSeed(publicKey.scheme, seed).scalar);
    signs = true;
  }
  if (signs) {
    warn(
      `${quote(name)} has or had no separate encryption key, so this export holds a signing key, and whoever reads it can sign with that`,
    );
  }
  const text = Array.from(
    secrets,
    ([recipient, secret]) => `# public key: ${recipient}\n${ageIdentity(secret)}\n`,
  ).join("");
  return passphrase === undefined ? text : encryptWithPassphrase(text, passphrase);
}

async function publishedKeyFile(session: Session, name: string): Promise<Uint8Array | undefined> {
  const pinned = (await session.client.pinnedKeys(name).catch(() => undefined))?.keyFile;
  const asked = (): Promise<{ content: Uint8Array } | undefined> =>
    session
      .unpinned(BRIEFLY)
      .get(name, "key")
      .catch(() => undefined);
  return (pinned ?? (await asked()))?.content;
}
