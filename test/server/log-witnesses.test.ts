import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { parseCheckpoint } from "../../src/protocol/log/checkpoint.js";
import {
  formatSignatures,
  formatVerifierKey,
  noteSigner,
  signNote,
} from "../../src/protocol/log/note.js";
import { tileAt, tilePath } from "../../src/protocol/log/tiles.js";
import { EMPTY_TREE, isConsistent } from "../../src/protocol/log/tree.js";
import { tempFile, utf16 } from "../support/files.js";
import { mlDsaWitness, witnessLine } from "../support/ml-dsa-witness.js";
import { eventually } from "../support/processes.js";
import { logOf } from "../support/served-log.js";
import { failureOf, launch } from "../support/server.js";

/** A witness that checks only that the log grows. With `answer`, it says that instead. */
async function plainWitness(name, other) {
  const signer = noteSigner("witness", `${name}.test`, randomBytes(32));
  const witness = { tree: EMPTY_TREE };
  const respond = (body) => {
    const split = body.indexOf("\n\n");
    const [old, ...proof] = body.slice(0, split).split("\n");
    witness.shown = parseCheckpoint(body.slice(split + 2));
    if (witness.answer) return witness.answer;
    if (old !== `old ${witness.tree.size}`) return [409, `${witness.tree.size}\n`];
    const hashes = proof.map((line) => Buffer.from(line, "base64"));
    if (!isConsistent(witness.tree, witness.shown, hashes)) return [422, ""];
    witness.tree = witness.shown;
    return [
      200,
      formatSignatures([
        other?.cosign(witness.shown) ?? signNote(signer, witness.shown.note.text, new Date()),
      ]),
    ];
  };
  const http = createServer(async (request, response) => {
    const [status, body] = request.url === "/add-checkpoint" ? respond(await text(request)) : [404];
    response.writeHead(status).end(body);
  }).listen(0, "127.0.0.1");
  await once(http, "listening");
  onTestFinished(() => http.close().closeAllConnections());
  witness.line = `${other?.line ?? `witness ${name} ${formatVerifierKey(signer)}`} http://127.0.0.1:${http.address().port}/`;
  return witness;
}

async function witnessed(policy, settings) {
  const server = await launch({ witnessPolicy: tempFile(policy), ...settings });
  onTestFinished(() => server.stop());
  return server;
}

test("a server takes ML-DSA-44 cosignatures, and refuses a quorum of an unknown type", async () => {
  const witness = await plainWitness("pq", mlDsaWitness("pq"));
  const lines = `${witness.line}\n${witnessLine("odd", 99, randomBytes(32)).line}\n`;
  await expect(witnessed(`${lines}quorum odd\n`)).rejects.toThrow("cannot be met");
  const log = logOf(await witnessed(`${lines}quorum pq\n`));
  await eventually(async () =>
    expect((await log.prove("x")).epoch.cosigners).toMatchObject([{ name: "pq" }]),
  );
});

test("a witness that is away stops no write, and any server catches up afterwards", async () => {
  const [witness, spare] = [await plainWitness("one"), await plainWitness("spare")];
  spare.answer = [500, ""];
  const policy = utf16(`${witness.line}\r\n${spare.line}\r\nquorum one\r\n`);
  const first = await witnessed(policy);
  const log = logOf({ url: first.url });
  await first.provision("early");
  await eventually(async () => expect((await log.prove("early")).record).toBeDefined());
  const { epoch } = await log.prove("early");
  expect(epoch.cosigners.map(({ name }) => name)).toEqual(["one"]);

  witness.answer = [503, ""];
  await first.provision("pending");
  const size = epoch.checkpoint.size + 2;
  await eventually(() => expect(first.logs.join()).toContain("status 503"));
  await first.provision("queued");
  expect((await first.fetch("/queued/key")).status).toBe(200);
  const meanwhile = await log.proveAll(["early", "pending", "queued"]);
  expect(meanwhile.map(({ chain }) => chain.version)).toEqual([1, 0, 0]);
  expect(witness.shown.size).toBe(size);
  const bundle = `${await log.base()}/${tilePath(tileAt("entries", 0, size))}`;
  expect((await fetch(bundle)).status).toBe(200);
  await first.stop();

  witness.answer = undefined;
  const second = logOf(await witnessed(policy, { databaseUrl: first.databaseUrl }));
  await eventually(async () => expect((await second.prove("queued")).record).toBeDefined());
  expect((await second.prove("pending")).epoch.hasQuorum).toBe(true);
  expect((await second.replay()).length).toBe(3);
});

test("a log gets a new witness at once, and tells its operator why others refuse", async () => {
  const answers = [
    [[409, "0\n"], "does not continue"],
    [[409, "900\n"], "does not continue"],
    [[422, ""], "found the log inconsistent"],
    [[404, ""], "does not know this log"],
    [[404, ""], "--log URL#KEY"],
    [[403, ""], "--log URL#KEY"],
    [[200, "— other.test AAAAAAAA\n"], "another key"],
    [[200, "x".repeat(200_000)], "too long"],
  ];
  const good = await plainWitness("good");
  const lines = [good.line];
  for (const [index, [answer]] of answers.entries()) {
    lines.push(Object.assign(await plainWitness(`w${index}`), { answer }).line);
  }
  const before = await launch();
  await before.stop();
  const server = await witnessed(`${lines.join("\n")}\nquorum good\n`, {
    databaseUrl: before.databaseUrl,
  });
  await eventually(async () => expect((await logOf(server).prove("x")).epoch.hasQuorum).toBe(true));
  for (const [index, [, reason]] of answers.entries()) {
    await eventually(() =>
      expect(server.logs.find((line) => line.includes(`\\"w${index}\\"`))).toContain(reason),
    );
  }
});

test("a policy that cannot work stops the start, with the reason", async () => {
  const { line } = await plainWitness("one");
  for (const [witnessPolicy, reason] of [
    [`${tempFile("")}.missing`, "ENOENT"],
    [tempFile(line), "no quorum"],
    [tempFile(`${line.replace(/ http.*/, "")}\nquorum one`), "has no URL"],
    [tempFile(`${line.replace("//", "//user:secret@")}\nquorum one`), "without a password"],
  ]) {
    const { message } = await failureOf(launch({ witnessPolicy, databaseUrl: "" }));
    expect(message).toMatch(new RegExp(`DENSYS_WITNESS_POLICY.*${reason}`));
  }
});
