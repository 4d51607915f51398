import { expect, onTestFinished, test } from "vitest";
import { File, Identity, RecoveryPhrase } from "../../src/client/index.js";
import { concat, hex } from "../support/files.js";
import { reasonOf, rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { CLI, succeed } from "../support/processes.js";
import { recoveryRequest } from "../support/recovery.js";
import { createDatabase, DAY, failureOf, launch, useServer } from "../support/server.js";

const server = useServer();
const recordOf = async (name, on = server) => (await on.rpc.getRecord({ name })).record;
const refusalOf = async (call) => reasonOf(await failureOf(call));

async function protectedName(on = server, identity = Identity.generate()) {
  const { name } = await on.provision(undefined, identity);
  const paper = Identity.generate();
  await recoveryRequest(await recordOf(name, on), "set", identity, paper)(on.rpc);
  return { name, owner: identity, paper };
}

test("the owner key cannot override a recovery key, until that removes itself", async () => {
  const { name, owner, paper } = await protectedName();
  const [state, other] = [await recordOf(name), Identity.generate()];
  const refused = (...change) => refusalOf(recoveryRequest(state, ...change)(server.rpc));
  expect(await refused("set", owner, other)).toBe("RECOVERY_KEY_SET");
  expect(await refused("replace", owner, other)).toBe("BAD_SIGNATURE");
  expect(await refused("remove", owner)).toBe("BAD_SIGNATURE");
  expect(await refused("recover", owner, other)).toBe("BAD_SIGNATURE");
  expect((await failureOf(server.client().delete(name, "key", owner))).reason).toBe(
    "recovery_key_set",
  );
  const api = rest(server.url);
  expect((await api.delete(name, "key", owner.publicKey.key, owner)).status).toBe(409);
  expect((await api.put(name, "key", other.publicKey.key, owner)).status).toBe(409);

  await recoveryRequest(state, "remove", paper)(server.rpc);
  const late = recoveryRequest(await recordOf(name), "recover", paper, other);
  expect(await refusalOf(late(server.rpc))).toBe("NO_RECOVERY_KEY");
  await server.client().delete(name, "key", owner);
});

test("a new key has to sign, and to be new", async () => {
  const { name, owner, paper } = await protectedName();
  const [state, other] = [await recordOf(name), Identity.generate()];
  for (const operation of ["replace", "recover"]) {
    const refused = (...change) =>
      refusalOf(recoveryRequest(state, operation, paper, ...change)(server.rpc));
    expect(await refused(paper, other.publicKey.key)).toBe("BAD_SIGNATURE");
    expect([await refused(owner), await refused(paper)]).toEqual(["INVALID_KEY", "INVALID_KEY"]);
    const send = recoveryRequest(state, operation, paper, other);
    expect(await refusalOf(send(server.rpc, { signature: undefined }))).toBe("MALFORMED_REQUEST");
    const short = { content: new Uint8Array(5), recoveryKey: new Uint8Array(5) };
    expect(await refusalOf(send(server.rpc, short))).toMatch(/^INVALID_/);
  }
});

test("a recovery overrides later writes, can be repeated, and cannot be replayed", async () => {
  const { identity, exported } = await pgpKey();
  const { name, owner, paper } = await protectedName(server, identity);
  const [heir, client] = [Identity.generate(), server.client()];
  const send = recoveryRequest(await recordOf(name), "recover", paper, heir, heir.keyFile);
  await client.put(name, "pki", exported, owner);
  await client.put(name, "gua", "::1", owner);
  await client.lock(name, owner);
  const watch = server.rpc.watch({ names: [name] }, { signal: abortedAtTheEnd() });
  const events = watch[Symbol.asyncIterator]();
  await events.next();

  const answers = await Promise.all([send(server.rpc), send(server.rpc)]);
  expect(answers.map(({ revision }) => revision)).toEqual([6n, 6n]);
  const { record } = (await events.next()).value;
  expect(record).toMatchObject({ revision: 6n, recoveryCounter: 2n, locked: false });
  expect([hex(record.key.content), record.pki, record.gua]).toEqual([
    hex(heir.keyFile),
    undefined,
    undefined,
  ]);
  const file = await server.rpc.get({ name, file: File.KEY });
  expect([hex(file.recoveryKey), file.recoveryCounter]).toEqual([hex(paper.publicKey.key), 2n]);

  await server.client().put(name, "gua", "::1", heir);
  expect((await send(server.rpc)).revision).toBe(6n);
  await recoveryRequest(await recordOf(name), "recover", paper, Identity.generate())(server.rpc);
  expect(await refusalOf(send(server.rpc))).toBe("STALE_REVISION");
});

function abortedAtTheEnd() {
  const controller = new AbortController();
  onTestFinished(() => controller.abort());
  return controller.signal;
}

test("setting a recovery key ends the offer to undo a bare rotation", async () => {
  const [{ name, identity }, heir] = [await server.provision(), Identity.generate()];
  await rest(server.url).put(name, "key", heir.publicKey.key, identity);
  await server.client().setRecoveryKey(name, heir, RecoveryPhrase.generate());
  expect((await recordOf(name)).undo).toBeUndefined();
});

test("a plain SQL delete is refused, while expiry and the operator are not", async () => {
  const own = await launch();
  onTestFinished(() => own.stop());
  const [removed, taken] = [await protectedName(own), await protectedName(own)];
  await protectedName(own);
  await expect(own.sql((sql) => sql`delete from names`)).rejects.toThrow(/recovery key/);
  const admin = (args, DATABASE_URL = own.databaseUrl, input = "") =>
    succeed([...CLI, "admin", ...args], { env: { DATABASE_URL }, input });
  await admin(["remove", removed.name, "--yes"]);

  const restored = await launch({ databaseUrl: await createDatabase() });
  onTestFinished(() => restored.stop());
  await admin(["import"], restored.databaseUrl, (await admin(["export"])).bytes);
  const histories = [own, restored].map(({ rpc }) => rpc.getRecoveryHistory({ name: taken.name }));
  expect(await histories[1]).toEqual(await histories[0]);
  expect((await admin(["show", taken.name], restored.databaseUrl)).stdout).toContain(
    hex(taken.paper.publicKey.key),
  );

  own.clock.offset = 800 * DAY;
  await own.provision(taken.name);
  expect((await recordOf(taken.name, own)).recoveryCounter).toBe(0n);
  expect(await own.phonebook.sweep()).toBe(1);
});

test("the history comes in pages", async () => {
  const { name, paper } = await protectedName();
  const state = await recordOf(name);
  const heirs = [Identity.generate(), Identity.generate()];
  for (let made = 0; made < 101; made++, state.recoveryCounter++) {
    await recoveryRequest(state, "recover", paper, heirs[made % 2])(server.rpc);
  }
  const pages = [0n, 100n, 2n ** 64n - 1n].map((afterCounter) =>
    server.rpc.getRecoveryHistory({ name, afterCounter }),
  );
  expect((await Promise.all(pages)).map(({ changes, more }) => [changes.length, more])).toEqual([
    [100, true],
    [2, false],
    [0, false],
  ]);
  expect((await server.rpc.getKeyHistory({ name })).changes).toEqual([]);
});

test("a key file may fill its 4096 bytes in a recovery", async () => {
  const [{ name, paper }, heir] = [await protectedName(), Identity.generate()];
  const content = concat(heir.keyFile, Buffer.alloc(4032));
  const send = recoveryRequest(await recordOf(name), "recover", paper, heir, content);
  expect(await refusalOf(send(server.rpc, { content: concat(content, "x") }))).toBe("TOO_LARGE");
  await send(server.rpc);
});
