import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { Identity, RecoveryPhrase, sign } from "../../src/client/index.js";
import { retiredKeysOf } from "../../src/client/pins/key-history.js";
import { shellWord } from "../../src/protocol/base/text.js";
import { tempDir, tempFile, utf16 } from "../support/files.js";
import { CLI, person, start } from "../support/processes.js";
import { meddlingServer } from "../support/proxy.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const name = uniqueName();
let densys;

beforeAll(async () => {
  densys = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
  await densys(["provision", name]);
});

const mailed = (text) => utf16(`You wrote:\n${text}`.replace(/^/gm, "> ").replaceAll("\n", "\r\n"));

test.each(["--json", "--armor"])("what %s writes is read back after a mailing", async (form) => {
  const written = async (...args) => mailed((await densys([...args, name, form], "note")).stdout);
  for (const args of [["seal"], ["seal", "--age"]])
    expect((await densys(["open", name], await written(...args))).stdout).toBe("note");
  expect((await densys(["verify", name], await written("sign"))).stdout).toBe("note");
  const signature = tempFile(await written("sign", "--detached"));
  await densys(["verify", name, "--signature", signature], "note");
  expect((await densys.try(["verify", name, "--signature", signature], "nota")).code).toBe(4);
});

test("a new message opens above or below a quoted age file, however long that is", async () => {
  const sealed = async (note, ...flags) =>
    (await densys(["seal", name, "--armor", ...flags], note)).stdout;
  const old = (await sealed("old".repeat(100_000), "--age")).replace(/^(?=.)/gm, "> ");
  for (const fresh of [await sealed("new"), await sealed("new", "--age")]) {
    for (const letter of [fresh + old, old + fresh])
      expect((await densys(["open", name], letter)).stdout).toBe("new");
  }
});

test("a message inside the JSON of open or verify is read", async () => {
  const pipe = async (input, verb, ...flags) => (await densys([verb, name, ...flags], input)).bytes;
  const box = await pipe(await pipe("note", "sign"), "seal");
  expect(String(await pipe(await pipe(box, "open", "--json"), "verify"))).toBe("note");
  const signed = await pipe(await pipe("note", "seal", "--age", "--armor"), "sign");
  expect(String(await pipe(await pipe(signed, "verify", "--json"), "open"))).toBe("note");
});

test.each(["open", "verify"])("%s calls empty input empty, not forged", async (verb) => {
  expect(await densys.try([verb, name], "")).toMatchObject({
    code: 4,
    stderr: expect.stringContaining("the input is empty"),
  });
});

test("-o keeps an opened message private, and a failure leaves the old file", async () => {
  const [box, plain] = ["box", "plain"].map((file) => join(tempDir(), file));
  expect(await densys.json(["seal", name, "-o", box], "note")).toEqual({ path: box });
  await densys(["open", name, box, "-o", plain]);
  expect(statSync(plain).mode & 0o777).toBe(0o600);
  expect((await densys.try(["verify", name, box, "-o", plain])).code).toBe(4);
  expect(readFileSync(plain, "utf8")).toBe("note");
  const missing = join(tempDir(), "no", "plain");
  expect((await densys.try(["open", name, box, "-o", missing])).stderr).toContain("cannot write");
  expect(existsSync(missing)).toBe(false);
});

test("--offline seals and verifies from the pin, and never asks the server", async () => {
  const meddler = await meddlingServer(server);
  const friend = person(meddler);
  const signed = (await densys(["sign", name], "note")).bytes;
  expect(await friend.try(["seal", name, "--offline"], "x")).toMatchObject({
    code: 3,
    stderr: expect.stringContaining("densys resolve"),
  });
  await friend(["resolve", name]);
  for (const method of ["get", "getRecord"])
    meddler.instead[method] = () => Promise.reject(new Error("down"));
  expect((await friend.try(["verify", name], signed)).code).not.toBe(0);
  const sealed = await friend(["seal", name, "--offline"], "hello");
  expect(sealed.stderr).toContain("using your pin");
  expect((await densys(["open", name], sealed.bytes)).stdout).toBe("hello");
  expect((await friend(["verify", name, "--offline"], signed)).stdout).toBe("note");
});

test("a former key is accepted on request, until a recovery", async () => {
  const [first, second, third, heir] = Array.from({ length: 4 }, () => Identity.generate());
  const [name, client, phrase] = [uniqueName(), server.client(), RecoveryPhrase.generate()];
  const verify = (signer, ...flags) => densys.try(["verify", name, ...flags], sign(signer, "old"));
  await server.provision(name, first);
  await client.setRecoveryKey(name, first, phrase);
  await client.rotate(name, first, second);
  await client.rotate(name, second, third);
  expect((await densys(["history", name])).stderr).toContain("the server's word");
  expect(await verify(first)).toMatchObject({ code: 4, stdout: "" });
  expect(await verify(first, "--allow-former-key")).toMatchObject({
    code: 0,
    stdout: "old",
    stderr: expect.stringContaining("a former key"),
  });
  await client.recover(name, phrase, heir);
  for (const signer of [second, third])
    expect(await verify(signer, "--allow-former-key")).toMatchObject({ code: 4, stdout: "" });
});

test("a predecessor that only the history has is no former key", () => {
  const [real, madeUp, owner] = Array.from({ length: 3 }, () => Identity.generate().publicKey);
  const records = [
    { kind: "provisioned", revision: 1, state: { owner: real } },
    { kind: "rotated", revision: 2, state: { owner } },
  ];
  const from = (from, kind = "bound") =>
    retiredKeysOf(owner, [{ kind, verified: true, revision: 2, from, to: owner }], records);
  expect(from(real)).toEqual([{ ...real, replacedAt: 2 }]);
  expect([from(madeUp), from(real, "bare")]).toEqual([[], []]);
});

describeWith(["script"], "on a terminal", () => {
  const onTerminal = (args) =>
    start(["script", "-qec", [...CLI, ...args].map(shellWord).join(" "), "/dev/null"], {
      env: densys.env,
      input: null,
    }).ended;

  test("a message of 200,000 lines opens", async () => {
    const box = tempFile((await densys(["seal", name], "a\n".repeat(200_000))).bytes);
    const { code, stdout } = await onTerminal(["open", name, box]);
    expect([code, stdout.length]).toEqual([0, 600_000]);
  });

  test("results and errors fit 80 columns", async () => {
    for (const args of [["resolve", name], ["list"], ["open", name, tempFile("junk")]]) {
      const lines = (await onTerminal(args)).stdout.split("\r\n");
      expect(lines.length).toBeGreaterThan(2);
      expect(lines.filter((line) => line.length > 80)).toEqual([]);
    }
  });
});
