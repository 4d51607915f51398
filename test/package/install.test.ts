import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { beforeAll, expect, onTestFinished, test } from "vitest";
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

describeWith(["git"], "the package, installed elsewhere", () => {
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
      const cwd = tempDir();
      writeFileSync(join(cwd, "package.json"), '{"type":"module"}');
      const packed = async () =>
        join(
          cwd,
          (await succeed(["npm", "pack", "--pack-destination", cwd], { cwd: source })).stdout
            .trim()
            .split("\n")
            .at(-1),
        );
      const spec = from === "npm pack" ? await packed() : `git+file://${source}`;
      await succeed(["npm", "install", "--engine-strict", "--prefer-offline", "--no-audit", spec], {
        cwd,
      });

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

      writeFileSync(join(cwd, "program.ts"), PROGRAM);
      await succeed(
        [
          repoPath("node_modules/.bin/tsc"),
          "--strict",
          "--module",
          "nodenext",
          "--target",
          "es2022",
          "program.ts",
        ],
        { cwd },
      );
      const run = `import { check } from "./program.js"; console.log(JSON.stringify(await check("${server.url}")))`;
      expect(
        (await succeed([process.execPath, "--input-type=module", "-e", run], { cwd })).stdout,
      ).toBe('[50,64,"functionDensysError"]\n');
      const { metafile } = await build({
        entryPoints: ["program.ts"],
        absWorkingDir: cwd,
        bundle: true,
        platform: "browser",
        write: false,
        metafile: true,
      });
      expect(
        Object.keys(metafile.inputs).filter((path) =>
          /src\/(server|store|phonebook|cli)\/|node_modules\/openpgp/.test(path),
        ),
      ).toEqual([]);
    },
  );
});

test("the lockfile names no registry", () => {
  expect(readFileSync(repoPath("package-lock.json"), "utf8")).not.toContain('"resolved"');
});
