// @module-tag slow
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { formatVerifierKey } from "../../src/protocol/log/note.js";
import { openEpoch } from "../../src/protocol/log/proof.js";
import { isConsistent } from "../../src/protocol/log/tree.js";
import { exportBackup, importBackup } from "../../src/store/backup/backup.js";
import { migrate } from "../../src/store/migrate.js";
import { hex } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { CLI, eventually, spawnServer, succeed } from "../support/processes.js";
import { earlierRelease, releasedDatabase, releaseFixture } from "../support/release.js";
import { insertNames, logOf } from "../support/served-log.js";
import { access, createDatabase, INVITE, launch, withSql } from "../support/server.js";
import { describeWith } from "../support/tools.js";

async function serve(databaseUrl) {
  const server = await launch({ databaseUrl });
  onTestFinished(() => server.stop());
  return { ...server, log: logOf(server) };
}

const imported = ({ log }) => eventually(() => log.prove("nobody"), 60_000);
const restore = (url, text) => importBackup(url, [text], () => {});

test("the import goes by label, proves no absence until it ends, and resumes", async () => {
  const databaseUrl = await createDatabase();
  await migrate(databaseUrl);
  await withSql(databaseUrl, async (sql) => {
    await insertNames(sql, "old", 2300);
    // Holds the import after its first step, until the test lets it go on.
    await sql`alter table log_imports add constraint held check (name <> 'old999')`;
  });
  const first = await serve(databaseUrl);
  await eventually(() => expect(first.logs.join()).toContain("held"), 60_000);
  await eventually(async () => expect(await first.log.kinds("old7")).toEqual(["imported"]));
  await first.sql((sql) => sql`update names set key = sha256(key) where name = 'old8'`);
  await eventually(async () =>
    expect(await first.log.kinds("old8")).toEqual(["imported", "rotated"]),
  );
  await expect(first.log.prove("nobody")).rejects.toThrow("still importing");
  await first.stop();

  await first.sql((sql) => sql`alter table log_imports drop constraint held`);
  const second = await serve(databaseUrl);
  await imported(second);
  const labels = (await second.log.replay()).map(({ label }) => hex(label));
  expect([labels.length, new Set(labels).size]).toEqual([2301, 2300]);
  expect(labels.slice(3)).toEqual(labels.slice(3).toSorted());
  expect((await second.log.prove("old999")).record.kind).toBe("imported");
  await eventually(async () => {
    const [row] = await second.sql((sql) => sql`select * from log_names where name = 'old999'`);
    expect(row.vrf_proof).toHaveLength(80);
  });
}, 120_000);

test("a restored backup continues its log, and new-log begins another", async () => {
  const first = await serve();
  await first.provision("kept");
  await eventually(async () => expect(await first.log.kinds("kept")).toEqual(["provisioned"]));
  const [policy, { epoch }] = [await first.log.policy(), await first.log.prove("kept")];
  await first.stop();
  await first.sql(async (sql) => {
    await sql`update names set key = sha256(key)`;
    await sql`update names set key = key || key`;
  });
  const pieces = [];
  await exportBackup(
    first.databaseUrl,
    async (text) => pieces.push(text),
    () => {},
  );

  // Into a database whose running server has begun a log of its own.
  const second = await serve();
  await imported(second);
  await restore(second.databaseUrl, pieces.join(""));
  await eventually(async () =>
    expect(await second.log.kinds("kept")).toEqual(["provisioned", "rotated", "changed"]),
  );
  const later = await second.log.rpc.prove({
    name: "kept",
    knownSize: BigInt(epoch.checkpoint.size),
  });
  const { checkpoint } = openEpoch(policy, later.epoch);
  expect(isConsistent(epoch.checkpoint, checkpoint, later.epoch.consistency)).toBe(true);

  const oldFiles = await second.log.base();
  const env = { DATABASE_URL: second.databaseUrl };
  const { stdout } = await succeed([...CLI, "admin", "new-log", "--yes", "--json"], { env });
  const [{ key }] = (await second.log.policy()).logs;
  expect(formatVerifierKey(key)).toBe(JSON.parse(stdout).key);
  expect(key.name).not.toBe(policy.logs[0].key.name);
  await imported(second);
  expect(await second.log.kinds("kept")).toEqual(["imported"]);
  expect((await fetch(`${oldFiles}/checkpoint`)).status).toBe(404);
});

const backup = () => releaseFixture("backup.jsonl").toString();

test.each([
  ["database", async () => serve(await releasedDatabase())],
  [
    "backup",
    async () => {
      const server = await serve();
      await restore(server.databaseUrl, backup());
      return server;
    },
  ],
])("a %s of release 0.1 comes up with every name logged", async (_kind, load) => {
  const server = await load();
  const { writtenAt, names } = JSON.parse(releaseFixture("answers.json"));
  server.clock.offset = Date.parse(writtenAt) - Date.now();
  await imported(server);
  const rows = await server.sql((sql) => sql`select name, key, sha256(pki) as pki from names`);
  expect((await server.log.replay()).length).toBe(rows.length);
  const living = await server.log.proveAll(names.map(({ name }) => name));
  for (const { record } of living) {
    const { owner, encryptionKey, pkiDigest } = record.state;
    const logged = hex(owner.key) + hex(encryptionKey) + hex(pkiDigest);
    const stored = rows.map(({ key, pki }) => hex(key.subarray(0, 64)) + (pki ? hex(pki) : ""));
    expect(stored).toContain(logged);
  }
});

describeWith(["release"], "beside release 0.1", { tags: "slow" }, () => {
  test("what its running server writes is logged", async () => {
    const env = { DATABASE_URL: await createDatabase(), DENSYS_INVITE_TOKEN: INVITE };
    const old = await spawnServer(env, { command: (await earlierRelease("0.1")).command });
    onTestFinished(() => old.stop());
    const [earlier, api, heir] = [access(old.url), rest(old.url), Identity.generate()];
    const before = await earlier.provision("before");
    const { log } = await serve(env.DATABASE_URL);
    const during = await earlier.provision("during");
    await api.put("before", "key", heir.publicKey.key, before.identity);
    await api.put("before", "gua", Buffer.from("::1"), heir);
    await api.delete("during", "key", during.key, during.identity);
    await eventually(async () => {
      expect(await log.kinds("before")).toEqual(["imported", "rotated"]);
      expect(await log.kinds("during")).toEqual(["erased", "deleted"]);
    });
    expect((await log.replay()).length).toBe(4);
  }, 120_000);
});
