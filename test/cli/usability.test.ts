import { existsSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { wrap } from "../../src/cli/io/wrap.js";
import { createProgram } from "../../src/cli/program.js";
import { tempDir, tempFile } from "../support/files.js";
import { CLI, eventually, person, start, succeed } from "../support/processes.js";
import { describeWith } from "../support/tools.js";

const ODD_NAME = "zoë's $(touch owned) a:b";
let densys;
let env;

beforeAll(async () => {
  densys = person({ url: "http://localhost:1" });
  await densys(["keygen", ODD_NAME]);
  const bin = tempDir();
  symlinkSync(CLI[1], join(bin, "densys"));
  env = { ...densys.env, PATH: `${bin}:${process.env.PATH}`, HOME: tempDir(), LC_ALL: "C.UTF-8" };
});

test.each([
  ["sael bob --age", 'there is no command "sael" (did you mean seal?); see densys --help'],
  ["seal bob --armour", "unknown option '--armour' (did you mean --armor?)"],
  ["--sever=secret list", "unknown option '--sever' (did you mean --server?)"],
  ["list --nothing-like-it", "unknown option '--nothing-like-it'"],
])("densys %s gets a guess, and no other hint", async (line, message) => {
  expect(await densys.try(line.split(" "))).toMatchObject({
    code: 2,
    stderr: `densys: ${message}\n`,
  });
});

test("all help fits 80 columns", () => {
  const linesOf = (command) => {
    let text = "";
    command.configureOutput({ writeOut: (more) => (text += more), getOutHelpWidth: () => 80 });
    command.outputHelp();
    return [...text.split("\n"), ...command.commands.flatMap(linesOf)];
  };
  expect(linesOf(createProgram()).filter((line) => line.length > 80)).toEqual([]);
});

test("wrapping keeps whole what people copy", () => {
  const command = `densys trust --key ${"a".repeat(64)} 'Zoë Quinn'`;
  expect(wrap(`if they confirm it, run: ${command}`)).toEqual([
    "if they confirm it, run:",
    `  ${command}`,
  ]);
  expect(wrap('next step  ask "Zoë Quinn"', 20)).toEqual([
    "next step  ask",
    '           "Zoë Quinn"',
  ]);
});

test.each([
  ["densys se", "words\nseal\nserve\n"],
  ["densys get x key --format=a", "words\n--format=age\n"],
  ["densys --json admin ex", "words\nexport\n"],
  ["densys seal x --arm", "words\n--armor\n"],
  ["densys seal x --age --to Z", `words\n${ODD_NAME}\n`],
  ["densys --server http://localhost:2 open ", "words\n"],
  ["densys open 'a b' ", "files\n"],
])("completes %j", async (line, answer) => {
  expect((await densys(["completion", "fish", `--line=${line}`])).stdout).toBe(answer);
});

for (const [shell, command, setup] of [
  ["bash", "bash --norc", ""],
  ["zsh", "zsh -f", "autoload compinit; compinit -u -D; "],
]) {
  describeWith(["script", ...(shell === "zsh" ? ["zsh"] : [])], shell, () => {
    test("Tab puts a name on the line as text", async () => {
      const cwd = tempDir();
      const options = { env: { ...env, TERM: "xterm" }, cwd, input: null };
      const running = start(["script", "-qec", command, "/dev/null"], options);
      const type = (keys) => running.child.stdin.write(keys);
      try {
        type(`${setup}source <(densys completion ${shell}); echo ready$?\r`);
        await eventually(() => expect(running.stdout).toContain("ready0"));
        for (const [index, begun] of ["zo", '"zo'].entries()) {
          type(`densys keygen ${begun}\t --json\r`);
          await eventually(() =>
            expect(running.stdout.split(`{"name":"${ODD_NAME}"`)).toHaveLength(index + 2),
          );
        }
        expect(existsSync(join(cwd, "owned"))).toBe(false);
      } finally {
        await running.stop("SIGKILL");
      }
    });
  });
}

describeWith(["fish"], "fish", () => {
  test("offers names and files", async () => {
    const file = tempFile("");
    const script = `densys completion fish | source; complete -C 'densys open zo'; complete -C 'densys open x ${file.slice(0, -1)}'`;
    expect((await succeed(["fish", "-c", script], { env })).stdout).toBe(`${ODD_NAME}\n${file}\n`);
  });
});
