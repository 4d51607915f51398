import { Densys, Identity } from "../../src/client/index.js";
import { meddlingServer } from "../support/proxy.js";
import { INVITE, uniqueName } from "../support/server.js";

/** A provisioned name, and a client with no pins yet whose server can start lying. */
export async function sceneAt(real) {
  const [name, identity, owner, pins] = [
    uniqueName(),
    Identity.generate(),
    real.client(),
    new Map(),
  ];
  await owner.provision(name, identity, { inviteToken: INVITE });
  const { instead, url } = await meddlingServer(real);
  const record = async () => (await real.rpc.getRecord({ name })).record;
  /** From here on, the server answers with the record as it is now, but for `changes`. */
  const say = async (changes = {}) => {
    const said = { ...(await record()), ...changes, $typeName: undefined };
    instead.getRecord = () => ({ record: said });
  };
  const client = new Densys({ server: url, pins });
  return { name, identity, owner, pins, instead, url, record, say, client };
}
