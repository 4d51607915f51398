import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { build } from "esbuild";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import * as library from "../../src/client/index.js";
import { examplesIn } from "../support/docs.js";
import { repoPath, tempDir } from "../support/files.js";
import { person, spawnServer, succeed } from "../support/processes.js";
import { describeWith } from "../support/tools.js";

const PROGRAM = `
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import { Densys, DensysError, File, PhonebookService, type Resolved, seal } from "densys/client";

export async function check(server: string): Promise<[number, number, string]> {
  const alice: Resolved = await new Densys({ server }).resolve("alice");
  const rpc = createClient(PhonebookService, createConnectTransport({ baseUrl: server }));
  const { content } = await rpc.get({ name: "alice", file: File.KEY });
  // @ts-expect-error: there is no such file
  const typo = () => new Densys({ server }).get("alice", "kye");
  return [seal(alice, "hi").length, content.length, typeof typo + DensysError.name];
}`;

const SERVER_PROGRAM = `
import { type Server, type ServerOptions, startServer } from "densys/server";

const options: ServerOptions = { dnsZone: "zone.test", host: ["::1"], rateLimit: "on" };
export const start = (): Promise<Server> => startServer(options);
// @ts-expect-error: there is no such option
export const typo = () => startServer({ prot: 1 });`;

/** Checks the packages' declarations too, with none of our development dependencies at hand. */
async function compile(cwd, file, program) {
  writeFileSync(join(cwd, file), program);
  const options = ["--strict", "--module", "nodenext", "--target", "es2022"];
  await succeed([repoPath("node_modules/.bin/tsc"), ...options, file], { cwd });
}

const node = async (cwd, code) =>
  (await succeed([process.execPath, "--input-type=module", "-e", code], { cwd })).stdout;

async function runAll(cwd, examples) {
  let output = "";
  for (const example of examples) output += await node(cwd, example);
  return output;
}

/** A new project with one package installed in it. */
async function projectWith(spec) {
  const cwd = tempDir();
  writeFileSync(join(cwd, "package.json"), '{"type":"module"}');
  await succeed(["npm", "install", "--engine-strict", "--prefer-offline", "--no-audit", spec], {
    cwd,
  });
  return cwd;
}

async function pack(source, ...command) {
  const folder = tempDir();
  await succeed(["npm", ...command, "--pack-destination", folder], { cwd: source });
  return join(folder, readdirSync(folder)[0]);
}

async function checkProgram(cwd, server, from) {
  await compile(cwd, "program.ts", PROGRAM.replace("densys/client", from));
  const run = `import { check } from "./program.js"; console.log(JSON.stringify(await check("${server.url}")))`;
  expect(await node(cwd, run)).toBe('[50,64,"functionDensysError"]\n');
  const { metafile } = await build({
    entryPoints: ["program.ts"],
    absWorkingDir: cwd,
    bundle: true,
    platform: "browser",
    write: false,
    metafile: true,
  });
  const unwanted = /src\/(server|store|phonebook|cli)\/|node_modules\/openpgp/;
  expect(Object.keys(metafile.inputs).filter((path) => unwanted.test(path))).toEqual([]);
}

async function checkClientPackage(source, server) {
  const cwd = await projectWith(await pack(source, "run", "pack:client", "--"));
  const kibibytes = Number.parseInt(
    (await succeed(["du", "-sk", "node_modules"], { cwd })).stdout,
    10,
  );
  expect(kibibytes * 1024).toBeLessThan(15e6);
  const files = readdirSync(join(cwd, "node_modules"), { recursive: true });
  expect(files.filter((file) => /\.(node|so|dylib|dll|exe|gyp)$/.test(file))).toEqual([]);
  expect(readFileSync(join(cwd, "package-lock.json"), "utf8")).not.toContain("hasInstallScript");

  await checkProgram(cwd, server, "densys-client");
  const readme = relative(repoPath(), join(cwd, "node_modules/densys-client/README.md"));
  expect(await runAll(cwd, examplesIn(readme, "js example", server.url))).toBe(
    "hello\nsee you at six\nreregistered\n",
  );
  // The part that is bundled, and loaded on demand.
  const locked = `import * as densys from "densys-client";
    const file = await densys.writeKeyExport({ name: "a", identities: [densys.Identity.generate()] }, "pw");
    console.log(densys.needsPassphrase(file), Object.keys(densys).join())`;
  expect(await node(cwd, locked)).toBe(`true ${Object.keys(library).sort()}\n`);
}

describeWith(["git"], "the package, installed elsewhere", { tags: "slow" }, () => {
  let source;

  // A copy, since packing rebuilds dist/ while other tests run from it.
  beforeAll(async () => {
    source = tempDir();
    const listing = await succeed(
      ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"],
      { cwd: repoPath() },
    );
    for (const path of listing.stdout
      .split("\0")
      .filter((path) => path && existsSync(repoPath(path))))
      cpSync(repoPath(path), join(source, path));
    const git = (...args) =>
      succeed(
        [
          "git",
          "-c",
          "user.name=test",
          "-c",
          "user.email=test@example.org",
          "-c",
          "commit.gpgsign=false",
          ...args,
        ],
        { cwd: source },
      );
    await git("init");
    await git("add", "--all");
    await git("commit", "-m", "Copy");
    symlinkSync(repoPath("node_modules"), join(source, "node_modules"));
  });

  test.each(["npm pack", "a git URL"])(
    "from %s serves, carries an exchange, and compiles",
    { timeout: 600_000 },
    async (from) => {
      const isPacked = from === "npm pack";
      const cwd = await projectWith(isPacked ? await pack(source, "pack") : `git+file://${source}`);

      const command = [join(cwd, "node_modules/.bin/densys")];
      const server = await spawnServer(
        { DENSYS_DATA_DIR: join(cwd, "data"), DENSYS_CAPTCHA_COST: "2" },
        { command },
      );
      onTestFinished(() => server.stop());
      expect((await fetch(`${server.url}/prov-page.js`)).status).toBe(200);
      const [alice, bob] = [person(server, { command }), person(server, { command })];
      await alice(["provision", "alice", "--scheme", "eddsa-blake2b"]);
      await bob(["provision", "bob"]);
      for (const text of ["before", "after"]) {
        const letter = (await alice(["seal", "bob"], (await alice(["sign", "alice"], text)).bytes))
          .bytes;
        expect(
          (await bob(["verify", "alice"], (await bob(["open", "bob"], letter)).bytes)).stdout,
        ).toBe(text);
        const { key } = await alice.json(["rotate", "alice"]);
        expect((await bob.json(["resolve", "alice"])).key).toBe(key);
      }

      await checkProgram(cwd, server, "densys/client");
      if (!isPacked) return;
      await compile(cwd, "server.ts", SERVER_PROGRAM);
      // These use densys/server, densys/client and densys/peer.
      expect(await runAll(cwd, examplesIn("docs/testing.md", "js example"))).toBe(
        "alice\nhello, laptop\n",
      );
      await checkClientPackage(source, server);
    },
  );
});

test("the lockfile names no registry", () => {
  expect(readFileSync(repoPath("package-lock.json"), "utf8")).not.toContain('"resolved"');
});
