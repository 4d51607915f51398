// core/ is what the operations share: their dependencies, the reading of names, and the charge
// for what is kept. Reads go through read.ts, so an expired name is never served, and a use
// renews a name before it is answered.

import type { Store } from "../../store/store.js";
import type { Captcha } from "../captcha/captcha.js";
import type { Verifier } from "../crypto/verifier.js";
import type { Gate } from "../limits/gate.js";
import type { StorageLimits } from "../limits/storage.js";

/** What the operations work with. */
export interface Context {
  store: Store;
  gate: Gate;
  verifier: Verifier;
  captcha: Captcha;
  inviteToken: string | undefined;
  onlyByInvitation?: boolean;
  storageLimits: StorageLimits;
  now: () => Date;
}
