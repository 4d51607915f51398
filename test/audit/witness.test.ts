import { hash } from "node:crypto";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parseNote, parseVerifierKey, signatureBy } from "../../src/protocol/log/note.js";
import { serveLog } from "../support/log-server.js";
import { seedOf, stateOf } from "../support/memory-log.js";
import { eventually, person } from "../support/processes.js";
import { addCheckpoint, FALSE_ENTRIES, logOf, requestFor, spawnWitness } from "./scene.js";

/** As a log does, asks again while the witness is not ready. */
const ask = (witness, body) =>
  eventually(async () => {
    const answer = await addCheckpoint(witness, await body);
    expect(answer.status).not.toBe(503);
    return answer;
  });
const change = (log, key) => log.record("name-0", stateOf(seedOf(key))).epoch();
const evidenceIn = (dir, kind) =>
  join(
    dir,
    readdirSync(dir, { recursive: true }).find((file) => file.endsWith(`evidence-${kind}.txt`)),
  );

test("a witness answers as c2sp.org/tlog-witness says", async () => {
  const log = logOf();
  const witness = await spawnWitness((await serveLog(log)).url);
  const status = async (body) => (await ask(witness, body)).status;
  const { checkpoint, size } = log.published;
  const latest = `${witness.url}/${hash("sha256", "log.test")}/checkpoint`;
  expect((await fetch(latest)).status).toBe(404);

  const { text } = await ask(witness, requestFor(log, 0));
  const key = parseVerifierKey("witness", witness.key);
  expect(signatureBy(key, parseNote(checkpoint + text))).toBeDefined();
  expect(await (await fetch(latest)).text()).toBe(checkpoint + text);
  expect(await status(requestFor(log, size))).toBe(200);

  const conflict = await ask(witness, requestFor(log, 0));
  expect(conflict).toMatchObject({ status: 409, text: `${size}\n` });
  expect(conflict.headers.get("content-type")).toBe("text/x.tlog.size");
  expect(await status(requestFor(logOf(0, { origin: "other" }), 0))).toBe(404);
  expect(await status(requestFor(logOf(0, { seed: seedOf("other") }), 0))).toBe(403);
  expect(await status(`old ${size}\n\n${checkpoint.replace(`\n${size}\n`, "\n99\n")}`)).toBe(403);
  const proofLine = `${"A".repeat(43)}=\n`;
  for (const start of [
    "old 99\n",
    "old 05\n",
    "",
    "old 0\nAA==\n",
    `old 0\n${proofLine.repeat(64)}`,
  ])
    expect(await status(`${start}\n${checkpoint}`), start).toBe(400);
  expect(await status(Uint8Array.of(0xff))).toBe(400);
  expect(await status("x".repeat(200_000))).toBe(413);
  expect((await fetch(`${witness.url}/add-checkpoint`)).status).toBe(405);

  const [first, second] = [change(log, 1), change(log, 2)];
  expect(await status(`old ${size}\n${proofLine}\n${first.checkpoint}`)).toBe(422);
  const racing = [first, second, first].map((one) => status(requestFor(log, size, one)));
  expect((await Promise.all(racing)).sort()).toEqual([200, 409, 409]);
  expect((await witness.stop()).code).toBe(0);
});

test("a witness refuses a fork, also after kill -9, and keeps the proof", async () => {
  const log = logOf();
  const served = await serveLog(log);
  const [other, killed] = [log.fork(), await spawnWitness(served.url)];
  const { size } = change(log, "owner");
  expect((await ask(killed, requestFor(log, 0))).status).toBe(200);
  await killed.stop("SIGKILL");

  served.log = other;
  change(other, "thief");
  const witness = await spawnWitness(served.url, { dir: killed.dir });
  expect(witness.key).toBe(killed.key);
  expect((await ask(witness, requestFor(other, 0))).status).toBe(409);
  expect((await ask(witness, requestFor(other, size))).status).toBe(422);
  change(other, "more");
  expect((await ask(witness, requestFor(other, size))).status).toBe(422);

  const path = await eventually(() => evidenceIn(witness.dir, "fork"));
  const checked = await person(served).try(["audit", "--evidence", path]);
  expect(checked).toMatchObject({ code: 4, stdout: expect.stringContaining("two histories") });
});

test("a witness cosigns nothing after a false map, though the log only grew", async () => {
  const log = logOf();
  const witness = await spawnWitness((await serveLog(log)).url);
  const { size } = log.published;
  expect((await ask(witness, requestFor(log, 0))).status).toBe(200);
  for (const step of [FALSE_ENTRIES["false map"], () => log.epoch()]) {
    step(log);
    const { status, text } = await ask(witness, requestFor(log, size));
    expect([status, text]).toEqual([422, expect.stringMatching(/false map[^/]*$/)]);
  }
  await eventually(() => expect(witness.stderr).toContain(evidenceIn(witness.dir, "entry")));
});

test("a first replay goes on after its request, and a log may start after its witness", async () => {
  const [log, served] = [logOf(300), await serveLog(undefined)];
  const witness = await spawnWitness(served.url);
  const body = await requestFor(log, 0);
  expect((await addCheckpoint(witness, body)).status).toBe(503);

  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  served.instead.file = (path) => (path.includes("entries/001") ? held : undefined);
  served.log = log;
  await eventually(() => expect(witness.stderr).toContain("following log.test"));
  const early = await addCheckpoint(witness, body);
  expect([early.status, early.headers.get("retry-after")]).toEqual([503, "1"]);
  release();
  expect((await ask(witness, body)).status).toBe(200);
  expect(served.paths.filter((path) => path.includes("entries/000"))).toHaveLength(1);
});
