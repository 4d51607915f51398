// @module-tag slow
import { join } from "node:path";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { expect, onTestFinished, test, vi } from "vitest";
import { LogService } from "../../gen/densys/v1/log_pb.js";
import { parseCheckpoint } from "../../src/protocol/log/checkpoint.js";
import { formatVerifierKey, keyIdOf } from "../../src/protocol/log/note.js";
import { parsePolicy } from "../../src/protocol/log/policy.js";
import { repoPath, tempDir, tempFile } from "../support/files.js";
import { eventually, freePort, person, run, succeed } from "../support/processes.js";
import { insertNames } from "../support/served-log.js";
import { launch } from "../support/server.js";
import { describeWith, GOPATH } from "../support/tools.js";
import { addCheckpoint, logOf, requestFor, spawnWitness } from "./scene.js";

// Each test starts several processes, or compiles one.
vi.setConfig({ testTimeout: 180_000 });

async function started(settings) {
  const server = await launch(settings);
  onTestFinished(() => server.stop());
  const transport = createConnectTransport({ baseUrl: server.url, httpVersion: "1.1" });
  const log = createClient(LogService, transport);
  const logged = (name, knownSize = 0n) =>
    eventually(async () => {
      const { epoch, proof } = await log.prove({ name, knownSize });
      expect(proof.record).not.toHaveLength(0);
      return epoch;
    }, 40_000);
  return { ...server, log, logged };
}

test("a witnessed log waits for its witness, catches up, and passes the audit", async () => {
  const port = await freePort();
  const url = `http://[::1]:${port}`;
  const witness = await spawnWitness(url);
  const witnessPolicy = tempFile(`${witness.policyLine}\nquorum witness.test\n`);
  const server = await started({ port, witnessPolicy });
  const densys = person(server);
  const first = await server.provision();
  const { checkpoint } = await server.logged(first.name);
  expect(checkpoint).toContain("— witness.test ");
  expect(await densys.json(["resolve", first.name])).toMatchObject({ logged: true });

  await witness.stop("SIGKILL");
  const second = await server.provision();
  expect((await server.fetch(`/${second.name}/key`)).status).toBe(200);
  expect(await densys.json(["audit"])).toMatchObject({ names: 1, witnesses: ["witness.test"] });

  await spawnWitness(url, { dir: witness.dir, port: new URL(witness.url).port });
  await server.logged(second.name);
  expect((await densys(["audit"])).stdout).toMatch(/is sound.*names +2\n.*witness\.test/s);
});

test("a witness refuses a fork under the server's key, and a map that has lost a name", async () => {
  const port = await freePort();
  const witness = await spawnWitness(`http://[::1]:${port}`);
  const witnessPolicy = tempFile(`${witness.policyLine}\nquorum witness.test\n`);
  const server = await started({ port, witnessPolicy });
  const { checkpoint } = await server.logged((await server.provision()).name);
  const [keys] = await server.sql((sql) => sql`select origin, signing_seed as seed from log_state`);
  const fork = await requestFor(logOf(9, keys), parseCheckpoint(checkpoint).size);
  expect((await addCheckpoint(witness, fork)).status).toBe(422);

  await server.sql((sql) => sql.unsafe("delete from log_leaves; delete from log_nodes"));
  await server.provision();
  await eventually(() => expect(witness.stderr).toMatch(/false map.*evidence is in/));
  const [published] = await server.sql((sql) => sql`select * from log_epochs where published`);
  expect(published.checkpoint).toBe(checkpoint);
});

test("an audit exits with 5 when the server is away", async () => {
  const densys = person({ url: `http://[::1]:${await freePort()}` });
  expect((await densys.try(["audit"])).code).toBe(5);
});

describeWith(["go"], "Go's sumdb/note and sumdb/tlog", { tags: "slow" }, () => {
  test("accept the server's checkpoints, proofs and tiles", async () => {
    const verifier = join(tempDir(), "verifier");
    await succeed(["go", "build", "-o", verifier, repoPath("test/audit/verifier.go")], {
      env: { GOPATH, GO111MODULE: "off", GOPROXY: "off" },
    });
    const server = await started();
    const earlier = (await server.logged((await server.provision()).name)).checkpoint;
    const { size } = parseCheckpoint(earlier);
    await server.sql((sql) => insertNames(sql, "many", 300, { queued: true }));
    const epoch = await server.logged((await server.provision()).name, BigInt(size));
    expect(parseCheckpoint(epoch.checkpoint).size).toBeGreaterThan(256);

    const [{ key }] = parsePolicy((await server.log.getPolicy({})).policy).logs;
    const base64 = (bytes) => Buffer.from(bytes).toString("base64");
    const job = {
      key: formatVerifierKey(key),
      tiles: `${server.url}/log/${keyIdOf(key)}/`,
      earlier,
      checkpoint: epoch.checkpoint,
      entry: base64(epoch.entry),
      inclusion: epoch.inclusion.map(base64),
      consistency: epoch.consistency.map(base64),
    };
    const verify = (changes) => run([verifier], { input: JSON.stringify({ ...job, ...changes }) });
    expect(await verify({})).toMatchObject({ stderr: "", code: 0 });
    for (const changes of [
      { entry: "AA==" },
      { consistency: job.consistency.toReversed() },
      { earlier: earlier.replace(`\n${size}\n`, `\n${size + 1}\n`) },
    ])
      expect((await verify(changes)).code).toBe(1);
  });
});
