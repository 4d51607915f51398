// @module-tag slow
import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { loopDevice, onSmallDisk, redirected } from "../support/disks.js";
import { tempDir, tempFile } from "../support/files.js";
import { CLI, person, run } from "../support/processes.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

// Exit 0 means that all of the input was read and all of the output stored, whatever they are.

const server = useServer();
const name = uniqueName();
const message = randomBytes(8192);
let densys;
let box;

beforeAll(async () => {
  densys = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
  await densys(["provision", name]);
  box = tempFile((await densys(["seal", name], message)).bytes);
});

const spawned = (wrapper, ...args) => run([...wrapper, ...CLI, ...args], { env: densys.env });
const failure = (words) => ({ code: 1, stderr: expect.stringContaining(words) });

test("a folder is neither an input nor an output", async () => {
  const folder = tempDir();
  for (const result of [
    await spawned(redirected(`< ${folder}`), "seal", name, "--age"),
    await densys.try(["sign", name, folder]),
    await densys.try(["open", name, box, "-o", folder]),
  ])
    expect(result).toMatchObject(failure("it is a folder"));
});

test("character devices are read and written, and a full one is an error", async () => {
  expect((await spawned(redirected("< /dev/null"), "sign", name)).bytes).toHaveLength(64);
  expect((await spawned(redirected("> /dev/null"), "open", name, box)).code).toBe(0);
  await densys(["open", name, box, "-o", "/dev/null"]);
  expect(await densys.try(["open", name, box, "-o", "/dev/full"])).toMatchObject(
    failure("no space left"),
  );
  expect(await spawned(redirected("> /dev/full"), "export", name)).toMatchObject(
    failure("no space left"),
  );
});

test("-o /dev/stdout adds to a file that the shell appends to", async () => {
  const log = tempFile("earlier");
  await spawned(redirected(`>> ${log}`), "open", name, box, "-o", "/dev/stdout");
  expect(readFileSync(log)).toEqual(Buffer.concat([Buffer.from("earlier"), message]));
});

test("seal --age does not read its own output", async () => {
  const file = tempFile("notes");
  const limited = (files) => ["sh", "-c", `ulimit -f 1000; exec "$@" ${files}`, "sh"];
  for (const result of [
    await spawned(limited(`>> ${file}`), "seal", name, "--age", file),
    await spawned(limited(`< ${file} >> ${file}`), "seal", name, "--age"),
  ])
    expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining("also the output") });
  expect(readFileSync(file, "utf8")).toBe("notes");
});

async function unread(...args) {
  const command = densys.start(args, "note");
  command.child.stdout.destroy();
  return command.ended;
}

test.each([
  "export",
  "seal --age",
  "sign --json",
  "get key",
  "get key --json",
  "get key --format ssh",
])("%s fails when its reader has left", async (line) => {
  const [verb, ...more] = line.split(" ");
  expect(await unread(verb, name, ...more)).toMatchObject(failure("its reader has gone"));
});

test("a report whose reader has left ends quietly", async () => {
  expect(await unread("resolve", name)).toMatchObject({ code: 0, stderr: "" });
});

describeWith(["mounts"], "a disk that fills up during the last write", () => {
  test.each([
    ["an export", () => ["export", name]],
    ["a published file", () => ["get", name, "key"]],
    ["a report", () => ["--help"]],
  ])("fails %s", async (_what, args) => {
    const script = 'head -c 4090 /dev/zero > out; "$@" >> out';
    expect(await spawned(onSmallDisk(script), ...args())).toMatchObject(failure("no space left"));
  });

  test("leaves no part of a message", async () => {
    const script = '"$@" > out; echo $?; "$@" -o other; echo $?; wc -c $(ls -A)';
    expect((await spawned(onSmallDisk(script), "open", name, box)).stdout).toBe("1\n1\n0 out\n");
  });
});

describeWith(["loop"], "a block device", () => {
  test("is backed up and restored through stdin and stdout", async () => {
    const [from, to] = [await loopDevice(message), await loopDevice(Buffer.alloc(message.length))];
    const backup = await spawned(redirected(`< ${from.path}`), "seal", name, "--age");
    const restore = await spawned(redirected(`> ${to.path}`), "open", name, tempFile(backup.bytes));
    expect([restore.code, readFileSync(to.file)]).toEqual([0, message]);
  });

  test("that is too small is an error", async () => {
    const { path } = await loopDevice(Buffer.alloc(4096));
    for (const result of [
      await spawned(redirected(`> ${path}`), "open", name, box),
      await densys.try(["open", name, box, "-o", path]),
    ])
      expect(result).toMatchObject(failure("no space left"));
  });
});

describeWith(["strace"], "a file system", { tags: "slow" }, () => {
  /** Makes system calls fail: all of a kind, or those on the given paths. */
  const failing = (faults, ...paths) => [
    ...["strace", "-f", "--seccomp-bpf", "-o", "/dev/null"],
    ...["-e", `trace=${faults.map((fault) => fault.split(":")[0])}`],
    ...faults.flatMap((fault) => ["-e", `inject=${fault}`]),
    ...paths.flatMap((path) => ["-P", path]),
  ];
  const LIKE_FAT = ["/^link:error=EPERM", "/chmod:error=EPERM", "fsync:error=EINVAL"];

  test("without hard links, modes or syncs takes an export", async () => {
    const folder = tempDir();
    const path = join(folder, "keys");
    expect((await spawned(failing(LIKE_FAT), "export", name, path)).code).toBe(0);
    expect(readdirSync(folder)).toEqual(["keys"]);
    expect(readFileSync(path, "utf8")).toBe((await densys(["export", name])).stdout);
  });

  test("without hard links keeps a file that appears after the check for one", async () => {
    const folder = tempDir();
    const path = join(folder, "keys");
    writeFileSync(path, "theirs");
    const unseen = failing([...LIKE_FAT, "/access:error=ENOENT"], path);
    expect(await spawned(unseen, "export", name, path)).toMatchObject(failure("already exists"));
    expect([readdirSync(folder), readFileSync(path, "utf8")]).toEqual([["keys"], "theirs"]);
  });

  test.each([
    ["sync", ["fsync:error=EIO"]],
    ["rename", [...LIKE_FAT, "/^rename:error=EIO"]],
  ])("that fails at the %s is left without an export", async (_step, faults) => {
    const folder = tempDir();
    const result = await spawned(failing(faults), "export", name, join(folder, "keys"));
    expect(result).toMatchObject(failure("i/o error"));
    expect(readdirSync(folder)).toEqual([]);
  });

  test("that fails at the sync of stdout is left with an empty file", async () => {
    const path = tempFile("");
    const wrapper = [...redirected(`> ${path}`), ...failing(["fsync:error=EIO"])];
    expect(await spawned(wrapper, "export", name)).toMatchObject(failure("i/o error"));
    expect(readFileSync(path, "utf8")).toBe("");
  });

  test("that fails at the close fails the command", async () => {
    const wrapper = failing(["close:error=EIO"], "/dev/zero");
    expect(await spawned(wrapper, "open", name, box, "-o", "/dev/zero")).toMatchObject(
      failure("i/o error"),
    );
  });
});
