import { Code, ConnectError } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { Identity, Reason } from "../../src/client/index.js";
import { witnessKey } from "../support/memory-log.js";
import { lostReply } from "../support/proxy.js";
import { failureOf, INVITE, uniqueName, useServer } from "../support/server.js";
import { logScene, problemOf, refusal } from "./log-scene.js";

const real = useServer();
const PATIENT = { logWaitMs: 30_000 };

test("a name that changes before every proof is read all the same", async () => {
  const { name, identity, client, owner, served, publish } = await logScene(real);
  served.instead.batchProve = async (_, honest) => {
    const content = Buffer.concat([identity.publicKey.key, Identity.generate().keyFile.slice(32)]);
    await publish();
    await owner.put(name, "key", content, identity);
    await publish();
    await owner.put(name, "key", content.fill(served.log.entries.length, 32), identity);
    return honest();
  };
  expect((await client(PATIENT).resolve(name)).logged).toBe(true);
});

test("a new name is waited for, and so are the import and the rate limit", async () => {
  const { client, served, log, write, record } = await logScene(real);
  const { name } = await real.provision();
  const steps = [
    () => Promise.reject(refusal(Reason.UNAVAILABLE, Code.Unavailable, 1)),
    () => Promise.reject(new ConnectError("a server of 0.1", Code.Unimplemented)),
    () => {},
    async () => void write(log, await record(name)).epoch(),
    () => Promise.reject(refusal(Reason.RATE_LIMITED, Code.ResourceExhausted, 1)),
  ];
  served.instead.batchProve = async (_, honest) => (await steps.shift()?.()) ?? honest();
  expect((await client(PATIENT).resolve(name)).logged).toBe(true);
  expect((await failureOf(client(PATIENT).resolve(uniqueName()))).reason).toBe("name_not_found");

  served.instead.batchProve = () =>
    Promise.reject(refusal(Reason.RATE_LIMITED, Code.ResourceExhausted, 60));
  expect((await failureOf(client(PATIENT).resolve(uniqueName()))).reason).toBe("rate_limited");
});

test("reads side by side raise no alarm while the log grows, and a batch is one request", async () => {
  const { name, client, served, log, write, record } = await logScene(real);
  const others = await Promise.all([1, 2, 3].map(async () => (await real.provision()).name));
  for (const other of others) write(log, await record(other));
  let requests = 0;
  served.instead.batchProve = async (_, honest) => {
    log.epoch();
    const [answer, delay] = [await honest(), 60 - 15 * requests++];
    return new Promise((resolve) => setTimeout(resolve, Math.max(delay, 0), answer));
  };
  const pins = new Map();
  const lookups = [name, ...others].map((name) => ({ name, file: "key" }));
  const files = await client({ pins }).batchGet([...lookups, { name: "free", file: "key" }]);
  expect(files.map((file) => file.logged ?? file.reason)).toEqual([
    ...lookups.map(() => true),
    "name_not_found",
  ]);
  expect(requests).toBe(1);
  const records = await Promise.all(lookups.map(({ name }) => client({ pins }).resolve(name)));
  expect(records.map(({ logged }) => logged)).toEqual([true, true, true, true]);
  expect((await client({ pins }).pinnedLog()).checkpoint).toBe(log.published.checkpoint);
});

test("while a witness is away, owners write and pins are followed", async () => {
  const scene = await logScene(real, { witnesses: [witnessKey("w")] });
  const { name, identity, client, owner } = scene;
  const [pins, warnings, fresh] = [new Map(), [], uniqueName()];
  const reader = client({ pins, onUnlogged: (warning) => warnings.push(warning) });
  await reader.resolve(name);
  await owner.rotate(name, identity, Identity.generate());
  const patient = client({ logWaitMs: 600_000, requireLog: true });
  const { fingerprint } = await patient.provision(fresh, identity, { inviteToken: INVITE });

  expect(await reader.resolve(name)).toMatchObject({ logged: false, revision: 3 });
  expect(warnings).toEqual([expect.stringContaining("not logged")]);
  expect(await problemOf(owner.check(name))).toBe("not_logged");
  expect(await problemOf(client({ pins, requireLog: true }).resolve(name))).toBe("not_logged");
  expect(await problemOf(reader.resolve(fresh))).toBe("not_logged");
  expect(pins.has(fresh)).toBe(false);
  expect((await client({ allowUnlogged: true }).resolve(fresh)).logged).toBe(false);
  expect((await reader.trust(fresh, fingerprint)).logged).toBe(false);
});

test("a server that has never had a log is read as not logged", async () => {
  const { name, client, served } = await logScene(real);
  served.log = undefined;
  expect(await client().resolve(name)).toMatchObject({ logged: false, witnesses: 0 });
  expect((await failureOf(client().resolve(uniqueName()))).reason).toBe("name_not_found");
  expect(await problemOf(client({ requireLog: true }).resolve(name))).toBe("no_log");
});

test("a write whose reply was lost is still the owner's own", async () => {
  const { name, identity, client, served, publish } = await logScene(real);
  const owner = client({ retries: 0 });
  await owner.check(name, [identity]);
  await owner.acknowledge(name, 2);
  served.instead.rotate = (_, honest) => honest().then(() => Promise.reject(lostReply()));
  await failureOf(owner.rotate(name, identity, Identity.generate()));
  await publish();
  expect(await owner.check(name)).toMatchObject({ changes: [], records: 3 });
});
