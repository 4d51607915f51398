// @module-tag slow
// The two promises: programs written against an earlier release keep working, and whatever it
// stored still opens. First come the samples of 0.1, and then each release itself, built from git.

import { once } from "node:events";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { createProgram } from "../../src/cli/program.js";
import * as library from "../../src/client/index.js";
import * as peer from "../../src/peer/index.js";
import { register } from "../../src/peer/relay/link.js";
import { dnsQuery } from "../support/dns.js";
import { hex, repoPath, text } from "../support/files.js";
import { reasonOf } from "../support/interfaces.js";
import { CLI, person, run, spawnServer, succeed } from "../support/processes.js";
import {
  earlierRelease,
  isSince,
  releasedDatabase,
  releaseFixture,
  VERSIONS,
} from "../support/release.js";
import { dataWrittenBy, PASSPHRASE, QUEUES, queuesEmptied, ZONE } from "../support/release-data.js";
import {
  access,
  createDatabase,
  INVITE,
  launch,
  uniqueName,
  useServer,
  withSql,
} from "../support/server.js";
import { describeWith } from "../support/tools.js";

const { writtenAt, names } = JSON.parse(releaseFixture("answers.json"));

async function restoredBackup(input = releaseFixture("backup.jsonl")) {
  const DATABASE_URL = await createDatabase();
  await succeed([...CLI, "admin", "import"], { env: { DATABASE_URL }, input });
  return DATABASE_URL;
}

describe.each([
  ["database", releasedDatabase],
  ["backup", restoredBackup],
])("the sample %s of 0.1", (_kind, load) => {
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

async function expectNoBreakingChange(schema) {
  const breaking = [repoPath("node_modules/.bin/buf"), "breaking", "--against", schema];
  expect(await run(breaking, { cwd: repoPath() })).toMatchObject({ code: 0, stdout: "" });
}

test("the sample schema of 0.1 has had no breaking change", () =>
  expectNoBreakingChange("test/fixtures/release-0.1/schema.binpb"));

async function exportsOf(cwd) {
  const command = [process.execPath, repoPath("test/support/release-exports.mjs")];
  return (await succeed(command, { cwd })).stdout.split("\n");
}

/** Each command with its flags, their choices and variables, and the variables in its help. */
function usageOf(command, path = "densys", inherited = []) {
  const options = [...inherited, ...command.options];
  let help = "";
  command.configureOutput({ writeOut: (part) => (help += part) }).outputHelp();
  const words = [
    ...options.flatMap(({ short, long, envVar, argChoices = [] }) => [
      short,
      long,
      envVar && `${long} ${envVar}`,
      ...argChoices.map((choice) => `${long} ${choice}`),
    ]),
    ...command.registeredArguments.flatMap(({ argChoices = [] }, index) =>
      ["", ...argChoices].map((choice) => `argument ${index} ${choice}`),
    ),
  ];
  return [
    path,
    ...words.filter(Boolean).map((word) => `${path} ${word}`),
    ...(help.match(/DENSYS_\w+/g) ?? []),
    ...command.commands.flatMap((sub) => usageOf(sub, `${path} ${sub.name()}`, options)),
  ];
}

const missing = (then, now) => then.filter((item) => !now.includes(item));

/** Takes a name through its life with this library, while another client follows it. */
async function useLibrary({ Densys, Identity, RecoveryPhrase, open, seal }, server, hasLog) {
  const [client, reader] = [1, 2].map(() => new Densys({ server: server.url }));
  const [name, first, second] = [uniqueName(), Identity.generate(), Identity.generate()];
  await client.provision(name, first, { inviteToken: INVITE });
  const updates = reader.watch([name]);
  expect((await updates.next()).value.event).toBe("record");
  await client.rotate(name, first, second);
  expect(hex((await updates.next()).value.record.owner.key)).toBe(hex(second.publicKey.key));
  await updates.return();
  await client.lock(name, second);
  await client.put(name, "gua", "::1", second);
  const [{ content, verified }] = await reader.batchGet([{ name, file: "gua" }]);
  expect([text(content), verified]).toEqual(["::1", true]);
  expect(await reader.history(name)).toMatchObject([{ verified: true }]);

  let owner = second;
  if (hasLog) {
    const phrase = RecoveryPhrase.generate();
    await client.setRecoveryKey(name, owner, phrase);
    await reader.resolve(name);
    owner = Identity.generate();
    await client.recover(name, phrase, owner);
    expect((await client.check(name, [owner, second, first])).changes).toEqual([]);
    await client.removeRecoveryKey(name, phrase);
  }
  expect(text(open(owner, seal(await reader.resolve(name), "hello")))).toBe("hello");
  await client.delete(name, "key", owner);
  expect((await server.fetch(`/${name}/key`)).status).toBe(404);
}

describeWith(["release"], "earlier releases", () => {
  describe.each(VERSIONS)("%s", (version) => {
    const since = (first) => isSince(version, first);
    let earlier;
    // The first run installs and builds the release.
    beforeAll(async () => {
      earlier = await earlierRelease(version);
    }, 600_000);

    test("its schema has had no breaking change", () => expectNoBreakingChange(earlier.folder));

    test("every export, type and method is still there", async () => {
      const then = await exportsOf(earlier.folder);
      expect(then).toEqual(expect.arrayContaining(["./client Densys.resolve", "./client Pin"]));
      expect(missing(then, await exportsOf(repoPath()))).toEqual([]);
    });

    test("every command, flag and setting is still there", async () => {
      // From its source, since the built command would need a process for each page of help.
      const source = await import(join(earlier.folder, "src/cli/program.ts"));
      const then = usageOf(source.createProgram());
      expect(then).toContain("densys serve --port DENSYS_PORT");
      expect(missing(then, usageOf(createProgram()))).toEqual([]);
    });

    test("either client works with either server, on one database and in one home folder", async () => {
      const env = { DATABASE_URL: await createDatabase(), DENSYS_INVITE_TOKEN: INVITE };
      const old = await spawnServer(
        { ...env, DENSYS_RATE_LIMIT: "off" },
        { command: earlier.command },
      );
      onTestFinished(() => old.stop());
      await useLibrary(library, access(`http://[::1]:${old.port}`), since("0.2"));
      const early = await access(old.url).provision("before the upgrade");
      await expect(register({ server: old.url, ...early, services: [""] })).rejects.toMatchObject({
        reason: "no_relay",
      });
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

    describe("with today's server", () => {
      const server = useServer();

      test("its library works", () => useLibrary(earlier.library, server, since("0.2")));

      async function device({ Densys, Identity }) {
        const [name, owner] = [uniqueName(), Identity.generate()];
        const client = new Densys({ server: server.url });
        await client.provision(name, owner, { inviteToken: INVITE });
        await client.put(name, "gua", "::1", owner);
        return { name, options: { server: server.url, owner } };
      }

      if (!since("0.2")) return;
      test.each(["listener", "caller"])("its %s has a channel with today's peer", async (role) => {
        const ends = [
          { ...earlier.load("densys/peer"), ...(await device(earlier.library)) },
          { ...peer, ...(await device(library)) },
        ];
        const [desk, laptop] = role === "listener" ? ends : ends.toReversed();
        const listener = await desk.listen(desk.name, {
          ...desk.options,
          host: "::1",
          port: 0,
          allow: [laptop.name],
          onChannel(channel) {
            channel.write(`${channel.peer} said `);
            channel.pipe(channel);
          },
        });
        onTestFinished(() => listener.close());
        const options = { ...laptop.options, as: laptop.name, port: listener.port };
        const channel = await laptop.connect(desk.name, options);
        const [message, chunks] = ["hello".repeat(40_000), []];
        await once(channel.on("data", (chunk) => chunks.push(chunk)).end(message), "close");
        expect(channel.peer).toBe(desk.name);
        expect(text(Buffer.concat(chunks))).toBe(`${laptop.name} said ${message}`);
      });
    });

    describe("what it stored", () => {
      let data;
      beforeAll(async () => {
        data = await dataWrittenBy(earlier);
      }, 300_000);

      function personWithItsHome() {
        const densys = person({ url: `http://[::1]:${data.port}` });
        cpSync(data.home.folder, densys.home, { recursive: true });
        return densys;
      }

      test("has rows in every table", () => {
        const empty = Object.keys(data.rows).filter((table) => data.rows[table].length === 0);
        expect(missing(empty, QUEUES)).toEqual([]);
      });

      test("has key files and exports that open", async () => {
        const { box, carol, exported } = data.home;
        const densys = personWithItsHome();
        expect((await densys(["open", "alice"], box)).stdout).toBe("for the first key");
        if (!since("0.2")) return;
        const { stdout } = await densys(["export", "carol", "--no-protect"], "", PASSPHRASE);
        const { identities } = await library.readKeyExport(stdout);
        expect(identities.map(({ publicKey }) => hex(publicKey.key))).toEqual([carol]);

        const elsewhere = person({ url: densys.env.DENSYS_SERVER }, { env: PASSPHRASE });
        await elsewhere(["import", "alice"], exported);
        expect((await elsewhere(["open", "alice"], box)).stdout).toBe("for the first key");
      });

      describe.each([
        ["database", () => data.databaseUrl],
        ["backup", () => restoredBackup(data.backup)],
      ])("in its %s", (_kind, load) => {
        // A home folder belongs to a URL, so today's server takes over the port.
        const server = useServer(async () => ({
          databaseUrl: await load(),
          port: data.port,
          dnsZone: ZONE,
          dnssec: "on",
        }));
        beforeAll(() => queuesEmptied(server.databaseUrl));

        test("gives the same answers, and its blocks hold", async () => {
          expect(await data.answersOf(server)).toMatchObject(data.answers);
          const outcomes = ["revoked and removed", "mоdem"].map((name) =>
            server.provision(name).then(() => "OK", reasonOf),
          );
          expect(await Promise.all(outcomes)).toEqual(["NAME_BLOCKED", "LOOK_ALIKE"]);
        });

        test("takes its owners' writes, in a log that goes on and audits clean", async () => {
          const client = server.client({ requireLog: true });
          for (const [name, secret] of Object.entries(data.secrets)) {
            await client.put(name, "gua", "::1\nnew", library.Identity.parse(secret));
          }
          const heir = library.Identity.generate();
          await client.rotate("rotated", library.Identity.parse(data.secrets.rotated), heir);
          expect(hex((await client.resolve("rotated")).owner.key)).toBe(hex(heir.publicKey.key));
          if (since("0.2")) {
            await client.recover("recovered", library.RecoveryPhrase.parse(data.phrase), heir);
          }

          const audit = await personWithItsHome().json(["audit"]);
          expect(audit.newEntries).toBeGreaterThan(0);
          expect(audit.entries - audit.newEntries).toBe(data.home.audit?.entries ?? 0);
        });

        test("passes the check of its home folder, whose pins still bind", async () => {
          const densys = personWithItsHome();
          expect((await densys.json(["check", "alice"])).changes).toEqual([]);
          const resolved = await densys.json(["resolve", "alice", "--require-log"]);
          expect(resolved).toMatchObject({ key: data.home.key, logged: true });

          await server.client().delete("modem", "key", library.Identity.parse(data.secrets.modem));
          await server.provision("modem");
          const { stderr } = await densys.try(["resolve", "modem", "--json"]);
          expect(JSON.parse(stderr).error.problem).toBe("reregistered");
          if (!since("0.2")) return;

          await densys(["admin", "new-log", "--yes"], "", { DATABASE_URL: server.databaseUrl });
          await queuesEmptied(server.databaseUrl);
          const refused = await personWithItsHome().try(["resolve", "rotated"]);
          expect([refused.code, refused.stderr]).toEqual([4, expect.stringContaining("trust-log")]);
        });
      });
    });
  });
});
