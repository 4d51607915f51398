import { mkdirSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { shareEmbeddedPostgres } from "../../src/store/embedded/embedded-postgres.js";
import { fixture, tempDir, tempFile } from "../support/files.js";
import { UNPRIVILEGED, unprivilegedDir } from "../support/postgres.js";
import { CLI, run, spawnServer, succeed } from "../support/processes.js";
import { createDatabase } from "../support/server.js";
import { describeWith, SYSTEM_POSTGRES } from "../support/tools.js";

async function expectOneLine(command, options, message) {
  const { code, stderr } = await run(command, options);
  expect([code > 0, stderr.split("\n")]).toEqual([true, [expect.stringMatching(message), ""]]);
}

test("a relative XDG_DATA_HOME is passed over, unless keys are already there", async () => {
  const [cwd, HOME] = [tempDir(), tempDir()];
  const options = { cwd, env: { HOME, XDG_DATA_HOME: "data" } };
  await succeed([...CLI, "keygen", "alice"], options);
  expect([readdirSync(cwd), readdirSync(HOME)]).toEqual([[], [".local"]]);
  mkdirSync(join(cwd, "data/densys/client"), { recursive: true });
  await expectOneLine([...CLI, "keygen", "alice"], options, /there is data in .*set DENSYS_HOME/);
});

test("a mistyped command line is quoted without its secrets", async () => {
  for (const args of [
    ["serve", "--invite-tokn=hunter2"],
    ["serve", "--port", "postgres://me:hunter2/x@host/db?password=hunter2"],
    ["postgres://me:hunter2@host"],
  ]) {
    await expectOneLine([...CLI, ...args], {}, /^densys: (?!.*hunter2)/);
  }
});

describeWith(["root", "mounts"], "as in a container", () => {
  const NO_ACCOUNT = ["unshare", "--map-user=54321", "--map-group=54321", ...CLI];

  test.each([undefined, "", "."])("with no account and HOME=%j, it asks for one", async (HOME) => {
    const options = { cwd: tempDir(), env: { HOME, XDG_DATA_HOME: "" } };
    await expectOneLine([...NO_ACCOUNT, "keygen", "a"], options, /no home folder; set DENSYS_HOME/);
    await expectOneLine([...NO_ACCOUNT, "serve"], options, /no home folder; set DENSYS_DATA_DIR/);
    expect(readdirSync(options.cwd)).toEqual([]);
  });

  test("with an external database, it needs neither account nor home", async () => {
    const env = { HOME: undefined, DATABASE_URL: await createDatabase() };
    // The tests' own Postgres is behind a folder that only the real root can enter.
    const accounts = tempFile("");
    const hide = [
      "unshare",
      "--mount",
      "sh",
      "-c",
      `mount --bind ${accounts} /etc/passwd && exec "$@"`,
    ];
    const server = await spawnServer(env, { command: [...hide, "sh", ...CLI] });
    expect((await server.stop()).code).toBe(0);
  });

  test.each([
    [NO_ACCOUNT, /user id 54321 has no account.*DATABASE_URL/],
    [
      ["setpriv", "--bounding-set=-all", "--inh-caps=-all", ...CLI],
      /lacks CAP_CHOWN.*ordinary user/,
    ],
    [["unshare", "--map-root-user", ...CLI], /user namespace.*ordinary user/],
  ])("a user who cannot run Postgres is told the remedy (%#)", async (command, message) => {
    const env = { DENSYS_DATA_DIR: tempDir(), DENSYS_PORT: "0" };
    await expectOneLine([...command, "serve"], { env }, message);
    expect(readdirSync(env.DENSYS_DATA_DIR).join()).not.toContain("postgres.new");
  });

  test("with a read-only home, it names the variable to set", async () => {
    const env = { HOME: tempDir(), XDG_DATA_HOME: "" };
    const mount = `mount -t tmpfs -o ro none "$HOME" && exec "$@"`;
    const command = ["unshare", "--mount", "sh", "-c", mount, "sh", ...CLI];
    await expectOneLine([...command, "keygen", "a"], { env }, /cannot save.*set DENSYS_HOME/);
    await expectOneLine([...command, "serve"], { env }, /set DENSYS_DATA_DIR/);
  });
});

describeWith(["postgres"], "a data folder of another Postgres version", { tags: "slow" }, () => {
  test("is refused with both versions, and with steps that carry its data over", async () => {
    const env = { DENSYS_DATA_DIR: tempDir(), DENSYS_PORT: "0" };
    const [folder, backup] = [join(env.DENSYS_DATA_DIR, "postgres"), join(tempDir(), "backup")];
    const admin = (...args) => succeed([...CLI, "admin", ...args], { env });
    const made = join(unprivilegedDir(), "data");
    const initdb = [join(SYSTEM_POSTGRES, "initdb"), "-U", "densys", "-E", "UTF8", "--locale=C"];
    await succeed([...initdb, "--no-sync", made], UNPRIVILEGED);
    renameSync(made, folder);
    const old = await shareEmbeddedPostgres(env.DENSYS_DATA_DIR, console.warn, SYSTEM_POSTGRES);
    await admin("import", tempFile(fixture("formats/backup-1.jsonl"))).finally(old.stop);
    const version = readFileSync(join(folder, "PG_VERSION"), "utf8").trim();

    const message = `made by Postgres ${version}, which Postgres 18 .*--postgres-bin ${SYSTEM_POSTGRES}`;
    await expectOneLine([...CLI, "serve"], { env }, new RegExp(message));
    await admin("export", backup, "--postgres-bin", SYSTEM_POSTGRES);
    renameSync(folder, `${folder}-old`);
    await admin("import", backup);
    expect((await admin("show", "Þrændalög")).stdout).toContain("revision");
  });
});
