import { beforeAll, describe, expect, test } from "vitest";
import { readOpenPgpKey, CheckNameResponse_Status as Status } from "../../src/client/index.js";
import { dnsQuery } from "../support/dns.js";
import { fixture } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { launch, withSql } from "../support/server.js";

const COPIES = 5000;
/** Logging the copies would count among the rows that lookups read. */
const PAST_THE_LOG = "set densys.restoring = on";
const { key, fingerprint } = readOpenPgpKey(fixture("pki/alice.gpg"));

/** What Postgres has read of any table or index. A connection reports its share when it ends. */
const rowsRead = (url) =>
  withSql(url, async (sql) => {
    await eventually(async () => {
      const others = await sql`
        select from pg_stat_activity
        where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'`;
      expect(others).toHaveLength(0);
    });
    const [{ rows }] = await sql`
      select (select sum(seq_tup_read) from pg_stat_user_tables)
           + (select sum(idx_tup_read) from pg_stat_user_indexes) as rows`;
    return Number(rows);
  });

describe.each([
  ["living, before Postgres has statistics", "1 year", false],
  ["living", "1 year", true],
  ["expired and not yet swept", "-1 day", true],
])(`among ${COPIES} names of strangers that are %s`, (_state, lifetime, analyzed) => {
  let databaseUrl;
  let subkey;

  beforeAll(async () => {
    const server = await launch();
    databaseUrl = server.databaseUrl;
    await server.provision("modem.home", key);
    await rest(server.url).put("modem.home", "pki", fixture("pki/alice.gpg"));
    await server.stop();
    await withSql(databaseUrl, async (sql) => {
      await sql`alter table names set (autovacuum_enabled = false)`;
      await sql.unsafe(PAST_THE_LOG);
      // Look-alikes that hold the same OpenPGP key under the same DNS label, behind unrelated names.
      for (const differs of [true, false]) {
        await sql`
          insert into names select copy.* from names, generate_series(1, ${COPIES}) as i,
          lateral (select (case when ${differs} then 'other' else 'copy' end) || i as label) as l,
          jsonb_populate_record(names, jsonb_build_object(
            'name', label, 'display_name', label, 'expires_at', now() + ${lifetime}::text::interval
          ) || case when ${differs} then jsonb_build_object(
            'folded_skeleton', i, 'dns_key', null, 'pki', null, 'pki_key_id', null, 'pki_fingerprint', null
          ) else jsonb_build_object('dns_key', 'home.' || label) end) as copy
          where names.name = 'modem.home'`;
      }
      // As if they had been indexed, with a claim each to the same subkey.
      await sql`truncate pgp_queue`;
      await sql`
        insert into pgp_parts select position, fingerprint, id, names.name, packets
        from pgp_parts, names where names.name like 'copy%'`;
      await sql`
        insert into pgp_subkeys select now(), false, upper(md5(name)), subkey, key_id
        from pgp_subkeys, names where name like 'copy%'`;
      [{ subkey }] = await sql`select subkey from pgp_subkeys limit 1`;
      if (analyzed) await sql`analyze`;
    });
  });

  test("lookups read only a few", async () => {
    const before = await rowsRead(databaseUrl);
    const server = await launch({ databaseUrl, dnsZone: "zone.test" });
    try {
      expect(await server.rpc.checkName({ name: "modern.home" })).toMatchObject({
        status: Status.FREE,
        warning: expect.stringContaining("looks like"),
      });
      expect((await server.rpc.checkName({ name: "mоdem.home" })).status).toBe(Status.LOOK_ALIKE);
      await server.provision("rnodem.home");
      expect((await dnsQuery(server, "home.zone.test", "AAAA")).rcode).toBe("NOERROR");
      for (const id of [fingerprint, fingerprint.slice(-16), subkey, `00${fingerprint.slice(2)}`]) {
        const { status } = await server.fetch(`/pks/lookup?op=get&search=0x${id}`);
        if (lifetime === "1 year") expect(status).toBe(id.startsWith("00") ? 404 : 200);
      }
    } finally {
      await server.stop();
    }
    const read = (await rowsRead(databaseUrl)) - before;
    expect(read).toBeGreaterThan(0);
    expect(read).toBeLessThan(COPIES / 10);
  });
});

test(`among ${COPIES} look-alikes outside ASCII, a name check reads only a few`, async () => {
  const first = await launch();
  const { databaseUrl } = first;
  await first.provision("דן");
  await first.stop();
  await withSql(databaseUrl, async (sql) => {
    await sql`alter table names set (autovacuum_enabled = false)`;
    await sql.unsafe(PAST_THE_LOG);
    await sql`
      insert into names select copy.* from names, generate_series(1, ${COPIES}) as i,
      jsonb_populate_record(names, jsonb_build_object('name', 'copy' || i)) as copy`;
    await sql`analyze`;
  });
  const before = await rowsRead(databaseUrl);
  const server = await launch({ databaseUrl });
  const { reason } = await server.rpc.checkName({ name: "דו" }).finally(() => server.stop());
  expect(reason).toMatch(/too many existing names/);
  expect((await rowsRead(databaseUrl)) - before).toBeLessThan(COPIES / 10);
});
