import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { serverOptions } from "../../src/cli/commands/operator/options.js";
import * as exported from "../../src/service/index.js";
import { settingsFrom } from "../../src/service/server-options.js";
import { SETTING_RULES } from "../../src/service/settings.js";
import { dnsQuery } from "../support/dns.js";
import { repoPath, tempDir } from "../support/files.js";
import { eventually, start, succeed } from "../support/processes.js";
import { access, createDatabase, INVITE } from "../support/server.js";

const { startServer } = exported;
const program = (code) => [
  process.execPath,
  "--input-type=module",
  "-e",
  `import { startServer } from "densys/server"; ${code}`,
];

test("startServer is all that is exported", () => {
  expect(Object.keys(exported)).toEqual(["startServer"]);
});

test("throwaway servers are apart, quiet and deaf to the environment, and leave nothing", async () => {
  const TMPDIR = tempDir();
  const code = `
    import { Densys, Identity } from "densys/client";
    for (const server of await Promise.all([startServer(), startServer({ metricsPort: 0 })])) {
      const densys = new Densys({ server: server.url });
      await densys.provision("alice", Identity.generate("eddsa-blake2b"));
      await densys.watch(["alice"]).next();
      await Promise.all([server.stop(), server.stop()]);
    }
    await startServer({ host: ["::1"], port: 0, witnessPolicy: "missing" }).catch(() => console.log("refused"));`;
  const env = { TMPDIR, DATABASE_URL: "not a URL", DENSYS_PORT: "no", DENSYS_LOG_LEVEL: "debug" };
  const { stdout, stderr } = await succeed(program(code), { cwd: repoPath(), env });
  expect([stdout, stderr, readdirSync(TMPDIR)]).toEqual(["refused\n", "", []]);
});

test("the temporary database goes with a process that is killed", async () => {
  const TMPDIR = tempDir();
  const running = start(program('await startServer(); console.log("up")'), {
    cwd: repoPath(),
    env: { TMPDIR },
  });
  onTestFinished(() => running.stop());
  await eventually(() => expect(running.stdout).toBe("up\n"), 60_000);
  const folder = join(TMPDIR, readdirSync(TMPDIR)[0]);
  const postgres = Number.parseInt(
    readFileSync(join(folder, "postgres/postmaster.pid"), "utf8"),
    10,
  );
  await running.stop("SIGKILL");
  // It would take a minute to notice.
  onTestFinished(() => void spawnSync("kill", ["-QUIT", `${postgres}`]));
  await eventually(() => expect(existsSync(folder)).toBe(false));
});

test.each([
  ["dataDir", tempDir],
  ["databaseUrl", createDatabase],
])("a %s that is given is kept", async (option, make) => {
  const options = { [option]: await make(), inviteToken: INVITE, dnsZone: "Zone.Test." };
  const first = await startServer(options);
  onTestFinished(first.stop);
  await access(first.url).provision("alice");
  await first.stop();
  const second = await startServer(options);
  onTestFinished(second.stop);
  expect((await dnsQuery(second, "alice.zone.test", "TXT")).answers).toHaveLength(1);
});

test.each([
  [{ port: 70_000 }, "the option port is invalid. Give a whole number from 0 to 65535."],
  [{ captchaCost: 1.5 }, "captchaCost is invalid"],
  [{ rateLimit: false }, "Give one of: on, off."],
  [{ trustedProxies: ["::/0"] }, "Trusting everyone"],
  [{ host: [] }, "Give one or more"],
  [{ host: null }, "host is invalid"],
  [{ inviteToken: {} }, "Give a string"],
  [{ prot: 1 }, /no option "prot"; the options are host, port/],
  [8080, "takes an object"],
  [{ tlsCert: "cert.pem" }, "TLS needs both tlsCert and tlsKey"],
  [{ dnssec: "on" }, "set dnsZone"],
])("%j is refused", async (options, message) => {
  await expect(startServer(options)).rejects.toThrow(message);
});

test("the options are the flags, and are read alike", () => {
  const flags = serverOptions();
  expect(flags.map((flag) => flag.attributeName())).toEqual(Object.keys(SETTING_RULES));
  const outcome = (read) => {
    try {
      return read();
    } catch (error) {
      return error.message.replace(/^the option \w+ is invalid. /, "");
    }
  };
  for (const flag of flags) {
    const name = flag.attributeName();
    for (const text of [
      "0",
      " 53 ",
      "100001",
      "ON",
      "a.example, b.example",
      "https://a.example/?",
      "::/0",
    ]) {
      expect(
        outcome(() => settingsFrom({ [name]: text })[name]),
        name,
      ).toEqual(outcome(() => flag.parseArg(text)));
    }
  }
});
