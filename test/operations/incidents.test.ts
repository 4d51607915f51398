// The steps of docs/incidents.md, with what a user sees at each.

import { describe, expect, onTestFinished, test, vi } from "vitest";
import { spawnWitness } from "../audit/scene.js";
import { examplesIn } from "../support/docs.js";
import { tempFile } from "../support/files.js";
import { systemPostgres, UNPRIVILEGED, unprivilegedDir } from "../support/postgres.js";
import { eventually, freePort, person, start, succeed } from "../support/processes.js";
import { insertNames } from "../support/served-log.js";
import { createDatabase, INVITE, launch, withSql } from "../support/server.js";
import { describeWith, SYSTEM_POSTGRES } from "../support/tools.js";

vi.setConfig({ testTimeout: 180_000 });

/** A phonebook whose server and witness can be replaced at one address, and a user of it. */
async function phonebook() {
  const port = await freePort();
  const url = `http://[::1]:${port}`;
  const it = {
    url,
    user: person({ url }, { env: { DENSYS_INVITE_TOKEN: INVITE } }),
    admin: (args, input, DATABASE_URL = it.server.databaseUrl) =>
      person({})(["admin", ...args], input, { DATABASE_URL }),
    async serve(databaseUrl = it.server?.databaseUrl) {
      await it.server?.stop();
      const witnessPolicy =
        it.witness && tempFile(`${it.witness.policyLine}\nquorum witness.test\n`);
      it.server = await launch({ port, databaseUrl, witnessPolicy });
    },
    async restore(backup) {
      const databaseUrl = await createDatabase("template migrated");
      return { databaseUrl, warning: (await it.admin(["import"], backup, databaseUrl)).stderr };
    },
    newLog: async (databaseUrl) =>
      JSON.parse((await it.admin(["new-log", "--yes", "--json"], "", databaseUrl)).stdout).key,
    async moveWitnessTo(key) {
      const { dir, url: its } = it.witness;
      await it.witness.stop();
      it.witness = await spawnWitness(`${url}#${key}`, { dir, port: new URL(its).port });
    },
    async refuses(args, message) {
      await eventually(async () => {
        const { code, stderr } = await it.user.try(args);
        expect([code, stderr]).toEqual([4, expect.stringMatching(message)]);
      });
    },
    /** What the operator sends out once the log is published, and the user takes. */
    async trustLog() {
      await eventually(async () => {
        await it.user(["trust-log", tempFile(await (await it.server.fetch("/log/policy")).text())]);
      });
    },
    logs: (name, witnesses = it.witness ? 1 : 0) =>
      eventually(async () => {
        const resolved = await it.user.json(["resolve", name, "--require-log"]);
        expect(resolved).toMatchObject({ logged: true, witnesses });
      }),
    warns: (message) => eventually(() => expect(it.server.logs.join()).toMatch(message)),
  };
  onTestFinished(() => it.server?.stop());
  return it;
}

async function witnessed() {
  const it = await phonebook();
  it.witness = await spawnWitness(it.url);
  await it.serve();
  await it.user(["provision", "alice"]);
  await it.logs("alice");
  return it;
}

test("a restore warns, and users go on after new-log, trust-log and their lost writes", async () => {
  const it = await phonebook();
  await it.serve();
  await it.user(["provision", "alice"]);
  const { stdout: backup } = await it.admin(["export"]);
  await it.user(["rotate", "alice"]);
  await it.user(["provision", "bob"]);
  await it.logs("bob");

  const { databaseUrl, warning } = await it.restore(backup);
  expect(warning).toMatch(/exit code 4.*densys admin new-log before you start a server/s);
  await it.serve(databaseUrl);
  await it.refuses(["resolve", "alice"], /log went back/);
  await it.newLog();
  await it.refuses(["resolve", "alice"], /densys trust-log/);
  await it.trustLog();
  expect((await it.user.try(["check", "bob"])).code).toBe(3);
  await it.user(["provision", "bob"]);

  const { code, stderr } = await it.user.try(["resolve", "alice"]);
  expect([code, stderr]).toEqual([4, expect.stringContaining("went back from revision")]);
  await it.user(/run: densys (.*)/.exec(stderr)[1].split(" "));
  await it.user(["rotate", "alice"]);
  const listed = await it.user.try(["check", "alice"]);
  expect(listed).toMatchObject({ code: 4, stdout: expect.stringContaining("when the log began") });
  await it.user(/run: densys (.*)/.exec(listed.stdout)[1].split(" "));
  await it.user(["check", "alice", "bob"]);
});

describe("with a witness", { tags: "slow" }, () => {
  test("a server names a restore as the cause of its refusal, also once the log has regrown", async () => {
    const it = await witnessed();
    const { stdout: backup } = await it.admin(["export"]);
    for (const name of ["bob", "carol"]) await it.logs((await it.server.provision(name)).name);

    await it.serve((await it.restore(backup)).databaseUrl);
    await it.server.provision();
    await it.warns(/this shorter log.*restored from an older backup.*new-log/);

    const { databaseUrl } = await it.restore(backup);
    await withSql(databaseUrl, (sql) => insertNames(sql, "many", 20, { queued: true }));
    await it.serve(databaseUrl);
    await it.warns(/this log does not continue.*restored from an older backup.*new-log/);

    await it.moveWitnessTo(await it.newLog());
    await it.trustLog();
    await it.logs("alice");
  });

  test("the only witness is replaced, and the log goes on", async () => {
    const it = await witnessed();
    const { log } = await it.user.json(["audit"]);
    await it.witness.stop("SIGKILL");
    await it.server.provision("bob");
    await it.warns(/witness.test.*does not cosign: it cannot be asked/);
    await it.refuses(["resolve", "bob"], /--allow-unlogged/);

    it.witness = await spawnWitness(it.url);
    await it.serve();
    await it.refuses(["resolve", "bob"], /densys trust-log/);
    await it.trustLog();
    await it.logs("bob");
    await it.user(["check", "alice"]);
    expect(await it.user.json(["audit"])).toMatchObject({ log, names: 2 });
  });

  test("after a leak, the leaked log is refused and the secrets are new", async () => {
    const it = await witnessed();
    const { stdout: leaked } = await it.admin(["export"]);
    const secret = () => it.server.sql((sql) => sql`select value from secrets`);
    const before = await secret();

    const key = await it.newLog();
    await it.warns(/does not know this log.*--log URL#KEY/);
    await it.moveWitnessTo(key);
    await it.server.sql((sql) => sql.unsafe(examplesIn("docs/incidents.md", "sql")[0]));
    await it.serve();
    expect(await secret()).not.toEqual(before);
    await it.refuses(["resolve", "alice"], /densys trust-log/);
    await it.trustLog();
    await it.logs("alice");
    await it.user(["check", "alice"]);

    await it.serve((await it.restore(leaked)).databaseUrl);
    await it.refuses(["resolve", "alice"], /log/);
  });
});

describeWith(["postgres"], "point-in-time recovery", { tags: "slow" }, () => {
  test("keeps every write and the log, so users notice nothing", async () => {
    const [it, primary, cwd] = [await phonebook(), await systemPostgres(), unprivilegedDir()];
    const port = await freePort();
    const env = { PATH: `${SYSTEM_POSTGRES}:${process.env.PATH}`, PRIMARY: primary.url };
    const shell = (script) => [["sh", "-ec", script], { ...UNPRIVILEGED, cwd, env }];
    const [receive, backUp, recover] = examplesIn("docs/incidents.md", "sh recovery");
    const receiver = start(
      ...shell(receive.replace(/^(?=pg_receivewal.*--synchronous)/m, "exec ")),
    );
    onTestFinished(() => receiver.stop("SIGKILL"));
    await primary.sql(async (sql) => {
      await eventually(async () =>
        expect(await sql`select from pg_stat_replication`).toHaveLength(1),
      );
      await sql`alter system set synchronous_standby_names = '*'`;
      await sql`select pg_reload_conf()`;
    });
    await it.serve(primary.url);
    await it.user(["provision", "alice"]);
    await succeed(...shell(backUp));
    await it.user(["rotate", "alice"]);
    await it.user(["provision", "bob"]);
    await it.logs("bob");
    const { log } = await it.user.json(["audit"]);

    await primary.kill();
    await receiver.stop("SIGKILL");
    await succeed(...shell(recover));
    const recovered = start(...shell(`exec postgres -D base -p ${port} -h 127.0.0.1 -k ${cwd}`));
    onTestFinished(() => recovered.stop("SIGQUIT"));
    await eventually(
      () => expect(recovered.stderr).toContain("ready to accept connections"),
      60_000,
    );
    await it.serve(`postgres://densys@127.0.0.1:${port}/postgres`);
    await it.logs("bob");
    await it.user(["provision", "carol"]);
    await it.user(["check", "alice", "bob", "carol"]);
    expect(await it.user.json(["audit"])).toMatchObject({ log, names: 3 });
  });
});
