// Loaded on demand: the word list and the whole client are too much for the provisioning page.

import { Densys } from "../../client/densys.js";
import type { Identity } from "../../client/keys/identity.js";
import { RecoveryPhrase } from "../../client/keys/phrase.js";
import { SERVER } from "../shared/dom.js";
import { phraseView } from "../shared/phrase-view.js";

/** A new phrase, which becomes the name's once the user has shown that it is written down. */
export function recoverySetup(name: string, owner: Identity, onDone: () => void): HTMLElement {
  const phrase = RecoveryPhrase.generate();
  const client = new Densys({ server: SERVER, retries: 1, skipLog: true });
  return phraseView(phrase.words, async () => {
    await client.setRecoveryKey(name, owner, phrase);
    onDone();
  });
}
