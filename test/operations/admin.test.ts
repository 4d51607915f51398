// @module-tag slow
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { fixture, hex, tempDir, tempFile, utf16 } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { CLI, eventually, run, spawnServer, succeed } from "../support/processes.js";
import { logOf } from "../support/served-log.js";
import { access, createDatabase, INVITE, launch, useServer, withSql } from "../support/server.js";

const server = useServer();
const admin = (DATABASE_URL, args, input) =>
  run([...CLI, "admin", ...args], { env: { DATABASE_URL }, input });
const everything = (url) =>
  withSql(url, (sql) =>
    Promise.all(
      ["names", "key_changes", "blocked_names"].map(async (table) =>
        (await sql`select t::text from ${sql(table)} t order by 1`).map(({ t }) => t),
      ),
    ),
  );

test("show, remove, block and unblock", async () => {
  const task = (...args) => admin(server.databaseUrl, args);
  const { key } = await server.provision("Spam");
  expect(JSON.parse((await task("show", "SPAM", "--json")).stdout)).toMatchObject({
    name: "Spam",
    state: "provisioned",
    key: hex(key),
  });
  const updates = server.client().watch(["spam"]);
  await updates.next();
  expect([
    (await task("remove", "spam")).code,
    (await task("remove", "spam", "-y")).code,
    (await task("show", "spam")).code,
  ]).toEqual([2, 0, 3]);
  expect((await updates.next()).value.event).toBe("deleted");
  await updates.return();

  await server.provision("spam");
  await task("block", "spam", "--yes");
  expect((await server.fetch("/spam/key")).status).toBe(404);
  await expect(server.provision("SPAM")).rejects.toThrow(/blocked by the operator/);
  expect((await task("show", "spam")).stdout).toContain("blocked");
  await task("unblock", "spam");
  await server.provision("spam");
});

describe("a backup", () => {
  let backup;
  let rows;
  beforeAll(async () => {
    const { identity, exported } = await pgpKey();
    const { name, identity: first } = await server.provision('Þ "quoted" \\ 🦊');
    await server.client().rotate(name, first, identity);
    await server.client().put(name, "pki", exported, identity);
    await server.client().put(name, "gua", "::1\n\0", identity);
    await admin(server.databaseUrl, ["block", "gone", "-y"]);
    await server.sql(
      (sql) => sql`
      insert into names (name, display_name, revision, created_at, expires_at, folded_skeleton, scheme, registration_id, key)
      select i, i, 1, now(), now() + '1 year', 9007199254740993 + i, 'ed25519', '', sha256('') from generate_series(1, 2500) as i`,
    );
    rows = await everything(server.databaseUrl);
    const { stdout, stderr } = await admin(server.databaseUrl, ["export"]);
    expect(stderr).toMatch(/Exporting: 1000 rows/);
    backup = stdout;
  });

  test("restores every row exactly, however the file was saved, into an empty database only", async () => {
    for (const file of [
      backup,
      utf16(backup.replaceAll("\n", "\r\n")),
      `\ufeff${backup.trimEnd()}`,
    ]) {
      const target = await createDatabase();
      expect((await admin(target, ["import", tempFile(file)])).code).toBe(0);
      expect(await everything(target)).toEqual(rows);
    }
    expect((await admin(server.databaseUrl, ["import"], backup)).stderr).toContain(
      "already has names",
    );
  });

  test("that is damaged or cut off imports nothing", async () => {
    const [target, lines] = [await createDatabase(), backup.split("\n")];
    for (const [file, message] of [
      [backup.slice(0, -500), /cut off/],
      [lines.slice(0, -2).join("\n"), /cut off/],
      ["", /cut off/],
      [backup.replace('"revision":1,', '"revision":2,'), /checksum/],
      [lines.toSpliced(2000, 1).join("\n"), /checksum/],
      [lines.toSpliced(5, 0, lines[5]).join("\n"), /damaged: duplicate key/],
      [backup.replace('"key":"', '"key":'), /damaged/],
      [backup + backup, /after its last line/],
      [backup.replace(/:\d+\}/, ":99}"), /newer densys/],
    ]) {
      expect(await admin(target, ["import"], file)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(message),
      });
      expect(await everything(target)).toEqual([[], [], []]);
    }
  });

  test("is one snapshot, although writes go on", async () => {
    let { name, identity } = await server.provision("busy");
    const exporting = Promise.all([1, 2].map(() => admin(server.databaseUrl, ["export"])));
    let done = false;
    exporting.then(() => {
      done = true;
    });
    while (!done) {
      const heir = Identity.generate();
      expect((await rest(server.url).put(name, "key", heir.publicKey.key, identity)).status).toBe(
        202,
      );
      identity = heir;
    }
    for (const { stdout } of await exporting) {
      const lines = stdout
        .split("\n")
        .filter((line) => line.includes('"name":"busy"') && !line.startsWith('{"log_'))
        .map(JSON.parse);
      expect(lines.length).toBeGreaterThan(1);
      expect(lines.length).toBe(lines[0].names.revision);
    }
  });
});

test("a backup in the first format still opens", async () => {
  const databaseUrl = await createDatabase();
  expect((await admin(databaseUrl, ["import"], fixture("formats/backup-1.jsonl"))).code).toBe(0);
  const restored = await launch({ databaseUrl });
  onTestFinished(() => restored.stop());
  restored.clock.offset = Date.parse("2027-01-01") - Date.now();
  const identity = Identity.parse(fixture("formats/key-1.json").toString());
  const { name, pin } = JSON.parse(fixture("formats/pin-1.json"));
  const client = restored.client({ pins: new Map([[name, pin]]), logWaitMs: 0 });
  expect((await client.resolve("Þrændalög")).files).toMatchObject({
    key: { verified: true },
    gua: { verified: true },
  });
  expect(await client.lock(name, identity)).toBe(5);
});

test("the embedded database moves to an external one, whether or not its server runs", async () => {
  const [env, path] = [
    { DENSYS_DATA_DIR: tempDir(), DENSYS_INVITE_TOKEN: INVITE },
    join(tempDir(), "backup"),
  ];
  expect((await run([...CLI, "admin", "export", path], { env })).stderr).toContain(
    "there is no database in",
  );
  expect(existsSync(path)).toBe(false);
  const embedded = await spawnServer(env);
  onTestFinished(() => embedded.stop());
  const { name, key } = await access(embedded.url).provision();
  await eventually(async () => expect((await logOf(embedded).prove(name)).record).toBeDefined());
  await succeed([...CLI, "admin", "export", path], { env });
  await embedded.stop();
  expect((await succeed([...CLI, "admin", "export"], { env })).stdout).toBe(
    readFileSync(path, "utf8"),
  );
  const databaseUrl = await createDatabase();
  await admin(databaseUrl, ["import", path]);
  const external = await launch({ databaseUrl });
  onTestFinished(() => external.stop());
  expect((await rest(external.url).get(name, "key")).content).toEqual(key);
});
