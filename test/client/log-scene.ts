import { ConnectError } from "@connectrpc/connect";
import { claimOfRecord } from "../../src/client/claims/claim.js";
import { Densys, Identity, RefusalSchema } from "../../src/client/index.js";
import { stateOf } from "../../src/client/log/compare.js";
import { serveLog } from "../support/log-server.js";
import { stateOf as bareState, MemoryLog } from "../support/memory-log.js";
import { failureOf, INVITE, uniqueName } from "../support/server.js";

/**
 * A provisioned name on a real phonebook, behind a server whose log the test writes and whose keys
 * sign anything. `publish` logs the name as it is, as an honest server would.
 */
export async function logScene(real, logOptions) {
  const [name, identity, log] = [uniqueName(), Identity.generate(), new MemoryLog(logOptions)];
  log.epoch();
  const served = await serveLog(log, real);
  const client = (options) => new Densys({ server: served.url, logWaitMs: 150, ...options });
  const record = async (of = name) => (await real.rpc.getRecord({ name: of })).record;
  const write = (to, said, fields) => {
    const claim = claimOfRecord(said.name, said);
    const state = bareState(claim.owner.key, stateOf(claim));
    return to.record(said.name, state, { revision: claim.revision, ...fields });
  };
  const publish = async (fields) => write(served.log, await record(), fields).epoch();
  /** From here on, the server answers with this record. */
  const say = (said) => {
    served.instead.getRecord = () => ({ record: { ...said, $typeName: undefined } });
  };
  const owner = client();
  await owner.provision(name, identity.publicKey, { inviteToken: INVITE });
  await publish();
  await owner.put(name, "key", identity.keyFile, identity);
  await publish();
  return { name, identity, log, served, client, owner, record, write, publish, say };
}

export const problemOf = async (promise) => (await failureOf(promise)).problem;

/** A refusal as a server sends it. */
export const refusal = (reason, code, retryAfterSeconds = 0) =>
  new ConnectError("refused", code, undefined, [
    { desc: RefusalSchema, value: { reason, message: "refused", retryAfterSeconds } },
  ]);
