import { nameArgument } from "../../protocol/text.js";

export function howToGetEncryptionSecret(name: string): string {
  const word = nameArgument(name);
  return `a gpg or SSH backup lacks the encryption secret, so run densys export ${word} where the name was provisioned or rotated, and densys import ${word} here (an X25519 secret of your own goes in with --encryption-key)`;
}
