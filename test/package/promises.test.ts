// @module-tag slow
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import * as library from "../../src/client/index.js";
import { dnsQuery } from "../support/dns.js";
import { repoPath } from "../support/files.js";
import { reasonOf } from "../support/interfaces.js";
import { CLI, person, run, spawnServer, succeed } from "../support/processes.js";
import { earlierRelease, releasedDatabase, releaseFixture } from "../support/release.js";
import { access, createDatabase, INVITE, launch, useServer, withSql } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const { writtenAt, names } = JSON.parse(releaseFixture("answers.json"));

async function restoredBackup() {
  const DATABASE_URL = await createDatabase();
  const input = releaseFixture("backup.jsonl");
  await succeed([...CLI, "admin", "import"], { env: { DATABASE_URL }, input });
  return DATABASE_URL;
}

describe.each([
  ["database", releasedDatabase],
  ["backup", restoredBackup],
])("a %s of release 0.1", (_kind, load) => {
  const server = useServer(async () => ({ databaseUrl: await load(), dnsZone: "zone.test" }));
  beforeAll(() => {
    server.clock.offset = Date.parse(writtenAt) - Date.now();
  });

  test.each(names)(
    "answers for $name as that release did",
    async ({ name, secret, ...answers }) => {
      for (const [method, answer] of Object.entries(answers)) {
        const query = new URLSearchParams({ encoding: "json", message: JSON.stringify({ name }) });
        const response = await server.fetch(`/densys.v1.PhonebookService/${method}?${query}`);
        expect(await response.json()).toMatchObject(answer);
      }
      const { record } = answers.GetRecord;
      expect((await dnsQuery(server, record.dnsName, "TXT")).answers).toHaveLength(1);
      if (!secret) return;
      const owner = library.Identity.parse(JSON.stringify(secret));
      expect(await server.client().put(name, "gua", "::1", owner)).toBe(
        Number(record.revision) + 1,
      );
    },
  );

  test("keeps its blocks, look-alikes, expiries and OpenPGP keys", async () => {
    const outcomes = ["apple", "mоdem", "BOB", "expired"].map((name) =>
      server.provision(name).then(() => "OK", reasonOf),
    );
    expect(await Promise.all(outcomes)).toEqual(["NAME_BLOCKED", "LOOK_ALIKE", "LOOK_ALIKE", "OK"]);
    for (const { GetRecord } of names.filter(({ GetRecord }) => GetRecord.record.pki)) {
      const pki = Buffer.from(GetRecord.record.pki.content, "base64");
      const search = `0x${library.readOpenPgpKey(pki).fingerprint}`;
      expect((await server.fetch(`/pks/lookup?op=get&search=${search}`)).status).toBe(200);
    }
  });
});

test("migrating changes no stored value", async () => {
  const databaseUrl = await releasedDatabase();
  const tables = ["names", "key_changes", "blocked_names", "spent_challenges", "secrets"];
  const rowsOf = (table) =>
    withSql(databaseUrl, async (sql) =>
      (await sql`select to_jsonb(t) as row from ${sql(table)} t`).map(({ row }) => row),
    );
  const before = await Promise.all(tables.map(rowsOf));
  await (await launch({ databaseUrl })).stop();
  for (const [index, table] of tables.entries()) {
    expect(before[index], table).not.toEqual([]);
    const kept = before[index].map((row) => expect.objectContaining(row));
    expect(await rowsOf(table)).toEqual(expect.arrayContaining(kept));
  }
});

test("the schema has no breaking change", async () => {
  const released = "test/fixtures/release-0.1/schema.binpb";
  const breaking = [repoPath("node_modules/.bin/buf"), "breaking", "--against", released];
  expect(await run(breaking, { cwd: repoPath() })).toMatchObject({ code: 0, stdout: "" });
});

describeWith(["release"], "beside release 0.1", () => {
  let earlier;
  beforeAll(async () => {
    earlier = await earlierRelease("0.1");
  });

  test("every export, method, command, flag and setting is still there", async () => {
    const membersOf = (exports) =>
      Object.entries(exports).flatMap(([name, value]) => [
        name,
        ...Object.getOwnPropertyNames(value.prototype ?? {}).map((member) => `${name}.${member}`),
      ]);
    expect(membersOf(library)).toEqual(expect.arrayContaining(membersOf(earlier.library)));
    for (const topic of [[], ["serve"], ["admin"]]) {
      const wordsOf = async (command) =>
        (await succeed([...command, ...topic, "--help"])).stdout.match(
          /--[a-z-]+|DENSYS_\w+|(?<=^ {2})[a-z]+/gm,
        );
      expect(await wordsOf(CLI)).toEqual(expect.arrayContaining(await wordsOf(earlier.command)));
    }
  });

  test("either client works with either server on one database, with the same keys and pins", async () => {
    const env = { DATABASE_URL: await createDatabase(), DENSYS_INVITE_TOKEN: INVITE };
    const old = await spawnServer(env, { command: earlier.command });
    onTestFinished(() => old.stop());
    await access(old.url).provision("before the upgrade");
    const current = await launch({ databaseUrl: env.DATABASE_URL });
    onTestFinished(() => current.stop());

    for (const [index, server] of [old, current].entries()) {
      const name = `alice ${index}`;
      const then = person(server, { command: earlier.command, env });
      const now = person(server, { env: then.env });
      await then(["provision", name]);
      const box = (await then(["seal", name], "hello")).bytes;
      const { key } = await now.json(["rotate", name]);
      expect((await now(["open", name], box)).stdout).toBe("hello");
      expect((await then.json(["resolve", name])).key).toBe(key);
    }
  });
});
