// The commands wrote these samples, and every later release has to open them. In them, alice is
// provisioned and then rotated, on a server with one witness.

import { hash } from "node:crypto";
import { cpSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { fileNameFor } from "../../src/cli/home/folders.js";
import { spawnWitness } from "../audit/scene.js";
import { fixture, jsonFixture, repoPath, tempDir, tempFile } from "../support/files.js";
import { eventually, freePort, person } from "../support/processes.js";
import { createDatabase, DAY, launch, useServer, withSql } from "../support/server.js";

// Each test starts several processes.
vi.setConfig({ testTimeout: 120_000 });

const ORIGIN = "densys/8a3b9c233bbccac4";
const LOG = `${ORIGIN}+a7679715+Abu0RMZPxixXN9l6S7f6BNGSGqBVLqPPCHIVo+KzuE2Q`;
const WITNESS = "witness.test+953af57a+BLj9QZwRCTCmsDW9o/gKVvvBKeEWuGgXrBsahzazXtN9";
const ENTRIES = 6;
const KEY = "47e3596191ba40ecd0f5db0f8e586c9f08866c5331f4eb3a692089205bafdffd";
const PASSPHRASE = { DENSYS_PASSPHRASE: "a sample passphrase" };

const sample = (path) => repoPath("test/fixtures/formats", path);
const emptyServer = useServer();

// A server's URL is in the names of two folders, so those get their names here.
function personWithSampleHome(server) {
  const densys = person(server);
  cpSync(sample("client"), join(densys.home, fileNameFor(server.url)), { recursive: true });
  return densys;
}

function sampleWitnessFolder(url) {
  const dir = tempDir();
  cpSync(sample("witness"), dir, { recursive: true });
  renameSync(join(dir, "server"), join(dir, fileNameFor(`server ${url}`)));
  return dir;
}

test("a server restored from backup 2 satisfies its old witness, client and audit", async () => {
  const port = await freePort();
  const url = `http://[::1]:${port}`;
  const witness = await spawnWitness(url, { dir: sampleWitnessFolder(url) });
  expect(witness.key).toBe(WITNESS);
  // The server is not up yet, so this can only come from the folder.
  const cosigned = await fetch(`${witness.url}/${hash("sha256", ORIGIN)}/checkpoint`);
  expect((await cosigned.text()).split("\n", 2)).toEqual([ORIGIN, `${ENTRIES}`]);

  const databaseUrl = await createDatabase();
  const densys = personWithSampleHome({ url });
  await densys(["admin", "import", sample("backup-2.jsonl")], "", { DATABASE_URL: databaseUrl });
  await withSql(databaseUrl, async (sql) => {
    expect(await sql`select expires_at from names`).toEqual([
      { expires_at: new Date("2027-01-17T12:00:27.351Z") },
    ]);
    // The name must be alive on whatever day this runs.
    await sql`update names set expires_at = ${new Date(Date.now() + DAY)}`;
  });
  const witnessPolicy = tempFile(`${witness.policyLine}\nquorum witness.test\n`);
  const server = await launch({ port, databaseUrl, witnessPolicy });
  onTestFinished(() => server.stop());
  // The sample's last epoch is too old to prove anything, so the server has to add one.
  await eventually(async () => {
    const [{ size }] = await server.sql(
      (sql) => sql`select max(size)::int as size from log_epochs where published`,
    );
    expect(size).toBeGreaterThan(ENTRIES);
  }, 40_000);

  const resolved = await densys.json(["resolve", "alice", "--require-log"]);
  expect(resolved).toMatchObject({ key: KEY, revision: 3, logged: true, witnesses: 1 });
  expect(await densys.json(["check", "alice"])).toMatchObject({ changes: [], records: 3 });
  const audit = await densys.json(["audit"]);
  expect(audit).toMatchObject({ log: LOG, names: 1, witnesses: ["witness.test"] });
  expect(audit.entries - audit.newEntries).toBe(ENTRIES);
});

test("densys-log-1 keeps a client from accepting another log", async () => {
  const { name } = await emptyServer.provision();
  const { code, stderr } = await personWithSampleHome(emptyServer).try(["resolve", name]);
  expect(stderr).toContain("trust-log");
  expect(code).toBe(4);
});

test("densys-keys-1 is imported with its earlier key", async () => {
  const densys = person(emptyServer);
  expect(await densys.json(["import", "alice", sample("keys-1.json")])).toMatchObject({ key: KEY });
  const opened = await densys(["open", "alice"], fixture("formats/sealed-to-first-key"));
  expect(opened.stdout).toBe("for the first key");
});

test("densys-protected-key-1 gives up every secret to its passphrase", async () => {
  const densys = personWithSampleHome(emptyServer);
  const { stdout } = await densys(["export", "alice", "--no-protect"], "", PASSPHRASE);
  expect(JSON.parse(stdout).keys).toEqual(jsonFixture("formats/keys-1.json").keys);
});

test.each([
  ["fork", /two histories: its checkpoints of 5 and 5 entries/],
  ["entry", /entry 6 breaks the log's rules: an epoch has a false map/],
])("densys-evidence-1 proves a fault: %s", async (kind, fault) => {
  const path = sample(`evidence-1-${kind}.txt`);
  const { code, stdout } = await person(emptyServer).try(["audit", "--evidence", path, "--json"]);
  expect(JSON.parse(stdout)).toEqual({
    log: expect.stringMatching(/^densys\/e905746380d17cf6\+/),
    fault: expect.stringMatching(fault),
  });
  expect(code).toBe(4);
});
