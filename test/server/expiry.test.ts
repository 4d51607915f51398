import { beforeEach, expect, onTestFinished, test } from "vitest";
import { CheckNameResponse_Status, File } from "../../src/client/index.js";
import { dnsQuery } from "../support/dns.js";
import { rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { spawnServer } from "../support/processes.js";
import { DAY, uniqueName, useServer } from "../support/server.js";

const server = useServer({ dnsZone: "zone.test" });
const travelTo = (days) => {
  server.clock.offset = days * DAY;
};
const isAlive = async (name) =>
  (await server.rpc.checkName({ name })).status === CheckNameResponse_Status.TAKEN;
beforeEach(() => travelTo(0));

test("a name lives two years, is then gone before any sweep, and can be provisioned anew", async () => {
  const { name, identity } = await server.provision();
  await server.client().rotate(name, identity, (await pgpKey()).identity);
  const before = (await server.rpc.getRecord({ name })).record;
  travelTo(731);
  expect(await isAlive(name)).toBe(true);
  travelTo(732.01);
  expect((await rest(server.url).get(name, "key")).status).toBe(404);
  expect((await rest(server.url).put(name, "gua", "::1", identity)).status).toBe(404);
  expect((await dnsQuery(server, `${name}.zone.test`, "TXT")).rcode).toBe("NXDOMAIN");
  await server.provision(name);
  const after = (await server.rpc.getRecord({ name })).record;
  expect([after.revision, await server.client().history(name)]).toEqual([1n, []]);
  expect(after.registrationId).not.toEqual(before.registrationId);
});

test.each([
  ["a REST read", true, ({ name }) => rest(server.url).get(name, "key")],
  ["a HEAD", true, ({ name }) => server.fetch(`/${name}/key`, { method: "HEAD" })],
  ["Get", true, ({ name }) => server.rpc.get({ name, file: File.PKI })],
  ["BatchGet", true, ({ name }) => server.rpc.batchGet({ lookups: [{ name, file: File.KEY }] })],
  ["GetRecord", true, ({ name }) => server.rpc.getRecord({ name })],
  [
    "opening a watch",
    true,
    async ({ name }) => {
      for await (const _ of server.client({ skipLog: true }).watch([name])) break;
    },
  ],
  ["a DNS answer", true, ({ name }) => dnsQuery(server, `${name}.zone.test`, "TXT")],
  ["a keyserver answer", true, ({ name }) => server.fetch(`/pks/lookup?op=get&search=${name}`)],
  ["a write", true, ({ name, identity }) => rest(server.url).put(name, "gua", "::1", identity)],
  [
    "a write that changes nothing",
    true,
    ({ name, identity, key }) => rest(server.url).put(name, "key", key, identity),
  ],
  ["an availability check", false, ({ name }) => server.rpc.checkName({ name })],
  ["a read of a missing file", false, ({ name }) => rest(server.url).get(name, "gua")],
  [
    "a refused write",
    false,
    ({ name, identity }) => rest(server.url).put(name, "gua", "::2", identity),
  ],
])("%s is a use: %s", async (_what, isUse, act) => {
  const { identity, exported } = await pgpKey();
  const owner = await server.provision(uniqueName(), identity);
  await rest(server.url).put(owner.name, "pki", exported);
  travelTo(730);
  await act(owner);
  travelTo(730 + 731);
  expect(await isAlive(owner.name)).toBe(isUse);
});

test("a use survives the server being killed right after it answers", async () => {
  const { name } = await server.provision();
  const doomed = await spawnServer({ DATABASE_URL: server.databaseUrl });
  onTestFinished(() => doomed.stop("SIGKILL"));
  await server.sql(
    (sql) => sql`update names set expires_at = now() + interval '1 year' where name = ${name}`,
  );
  expect((await rest(doomed.url).get(name, "key")).status).toBe(200);
  await doomed.stop("SIGKILL");
  travelTo(730);
  expect(await isAlive(name)).toBe(true);
});

test("the sweeper deletes the expired names, however many, and no others", async () => {
  await server.sql(async (sql) => {
    await sql`truncate names cascade`;
    await sql`
      insert into names (name, display_name, revision, created_at, expires_at, folded_skeleton, scheme, registration_id, key)
      select i, i, 1, now(), now() + (i % 2 * 2 - 1) * interval '1 hour', i, 'ed25519', '', sha256('')
      from generate_series(1, 12000) as i`;
  });
  expect(await server.phonebook.sweep()).toBe(6000);
  const [left] = await server.sql(
    (sql) => sql`select count(*)::int, bool_and(expires_at > now()) as alive from names`,
  );
  expect(left).toEqual({ count: 6000, alive: true });
});
