import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { serverOptions } from "../../src/cli/commands/operator/options.js";
import { examplesIn } from "../support/docs.js";
import { repoPath, tempDir } from "../support/files.js";
import { useGpg } from "../support/pgp.js";
import { succeed } from "../support/processes.js";
import { INVITE, launch } from "../support/server.js";
import { describeWith, PYTHON } from "../support/tools.js";

const PAGES = [
  "README.md",
  ...readdirSync(repoPath("docs"))
    .filter((file) => file.endsWith(".md"))
    .map((file) => `docs/${file}`),
];
const read = (page) => readFileSync(repoPath(page), "utf8");

const INTERPRETERS = {
  python: [PYTHON, "-c"],
  sh: ["bash", "-euo", "pipefail", "-c"],
  js: [process.execPath, "--input-type=module", "-e"],
};

/** What each page's examples have to print. */
const OUTPUTS = {
  "README.md": /( [0-9a-f]{2}){16}\nmeet at noon/,
  "docs/cli.md": /the door code is 4711.*signed by both keys/s,
  "docs/keys.md": /current .*former .*an old letter/s,
  "docs/devices.md": /is now at ::1\n::1\n$/,
  "docs/library.md": /^hello\nsee you at six\nreregistered\n$/,
  "docs/log.md":
    /logged, signed by 0 witnesses.*"grace" has no change that was not made from here/s,
  "docs/messages.md": /^see you at six$/m,
  "docs/openpgp.md": /Published pki of "carol"/,
  "docs/protocol.md": /my own bytes.*STATUS_TAKEN.*PhonebookService\/Watch/s,
  "docs/recovery.md": /Recovered "erin".*proved: true/s,
  "docs/statements.md": /proved at revision 2/,
  "docs/testing.md": /^alice\nhello, laptop\n$/,
};

describeWith(["python", "gpg", "curl"], "the examples", () => {
  const newGpg = useGpg();

  // The Python client needs more tools, and is run with the other gRPC tests.
  const pages = PAGES.filter(
    (page) => page !== "docs/python.md" && /^```.* example$/m.test(read(page)),
  );

  async function examplesWork(page) {
    const server = await launch({ rateLimit: "on" });
    onTestFinished(() => server.stop());
    // A project of the reader's, with densys installed in it.
    const cwd = tempDir();
    const bin = join(cwd, "node_modules/.bin");
    mkdirSync(bin, { recursive: true });
    symlinkSync(repoPath(), join(cwd, "node_modules/densys"));
    symlinkSync(repoPath("dist/src/cli/main.js"), join(bin, "densys"));
    symlinkSync(repoPath("node_modules/.bin/buf"), join(bin, "buf"));
    const env = {
      PATH: `${bin}:${process.env.PATH}`,
      DENSYS_HOME: cwd,
      DENSYS_SERVER: server.url,
      GNUPGHOME: newGpg().home,
    };
    let output = "";
    for (const [language, interpreter] of Object.entries(INTERPRETERS)) {
      const more = language === "python" && { DENSYS_INVITE_TOKEN: INVITE };
      for (const example of examplesIn(page, `${language} example`, server.url)) {
        output += (await succeed([...interpreter, example], { cwd, env: { ...env, ...more } }))
          .stdout;
      }
    }
    expect(output).toMatch(OUTPUTS[page] ?? expect.unreachable("say what this page prints"));
  }

  // Each line of an example is a process, so only the first page that people read is always run.
  for (const page of pages)
    test(`in ${page} work`, { tags: page === "README.md" ? [] : ["slow"] }, () =>
      examplesWork(page),
    );
});

test("every setting is documented", () => {
  const documented = read("docs/settings.md")
    .match(/^\| `.*?\|/gm)
    .join()
    .match(/[A-Z_]+/g);
  expect(documented.sort()).toEqual(
    serverOptions()
      .map(({ envVar }) => envVar)
      .sort(),
  );
});

test("every link leads somewhere", () => {
  for (const page of PAGES) {
    for (const [, target, anchor] of read(page).matchAll(
      /(?:\]\(|img src=")([^)#"]+)#?([^)"]*)/g,
    )) {
      const path = join(dirname(page), target);
      expect(existsSync(repoPath(path)), `${page}: ${target}`).toBe(true);
      if (anchor)
        expect(read(path)).toMatch(new RegExp(`^#+ ${anchor.replaceAll("-", "[- ]")}$`, "im"));
    }
  }
});
