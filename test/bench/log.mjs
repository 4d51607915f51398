// What the transparency log costs: its proofs, the wait for an epoch, an audit and its tables.
import { execFile } from "node:child_process";
import { randomBytes, randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { LogService, ProveResponseSchema } from "../../dist/gen/densys/v1/log_pb.js";
import { parseCheckpoint } from "../../dist/src/protocol/log/checkpoint.js";
import { parsePolicy } from "../../dist/src/protocol/log/policy.js";
import { openEpoch, openName } from "../../dist/src/protocol/log/proof.js";
import { decodeRecord } from "../../dist/src/protocol/log/record.js";
import { fromWireProof } from "../../dist/src/protocol/log/wire.js";
import { LOG_TABLES } from "../../dist/src/store/log/rows.js";
import { keyFileAt, nameAt, query } from "./dataset.mjs";
import { percentile } from "./load.mjs";
import { commandOf, OUR_BUILD } from "./servers.mjs";

const CHANGES_A_SECOND = 100;
const VERIFY_EVERY = 20;

const bytesOf = (answer) => toBinary(ProveResponseSchema, answer).length;

/** Scenarios for a server that has `count` names of `signers`. */
export async function logScenarios(server, count, signers) {
  const transport = createConnectTransport({ baseUrl: server.url, httpVersion: "1.1" });
  const rpc = createClient(LogService, transport);
  const policy = parsePolicy((await rpc.getPolicy({})).policy);
  const stateIn = ({ epoch, proof }, name) =>
    openName(openEpoch(policy, epoch), name, fromWireProof(proof)).latest?.record.state;
  const keysOf = ({ owner, encryptionKey }) => Buffer.concat([owner.key, encryptionKey]);
  let used = 0;
  const unusedIndex = () => {
    if (used === count) throw new Error("the unused names have run out; use shorter runs");
    return used++;
  };

  async function timedProof(name) {
    const startedAt = performance.now();
    const answer = await rpc.prove({ name });
    return { name, answer, ms: performance.now() - startedAt };
  }

  /** One at a time. The first proof of an imported name also makes its VRF proof, and stores it. */
  async function proofs(seconds) {
    const [indexes, first, again] = [[], [], []];
    for (const end = performance.now() + seconds * 500; performance.now() < end; ) {
      indexes.push(unusedIndex());
      first.push(await timedProof(nameAt(indexes.at(-1))));
    }
    const usedBefore = server.processorSeconds();
    for (const { name } of first) again.push(await timedProof(name));
    const processorMs = ((server.processorSeconds() - usedBefore) * 1000) / again.length;

    let [checked, errors] = [0, 0];
    const [absent, returning] = [[], []];
    const { size } = parseCheckpoint(again[0].answer.epoch.checkpoint);
    for (let at = 0; at < again.length; at += VERIFY_EVERY, checked++) {
      const [{ name, answer }, nobody] = [
        again[at],
        await timedProof(`absent-${randomUUID().slice(-12)}`),
      ];
      const isRight = keysOf(stateIn(answer, name)).equals(keyFileAt(signers, indexes[at]));
      if (!isRight || stateIn(nobody.answer, nobody.name)) errors++;
      absent.push(nobody);
      const knownSize = BigInt(1 + Math.floor(Math.random() * (size - 1)));
      returning.push(bytesOf(await rpc.prove({ name, knownSize })));
    }
    const msOf = (some, share) =>
      percentile(
        some.map(({ ms }) => ms),
        share,
      );
    const sizes = [...again, ...absent].map(({ answer }) => bytesOf(answer));
    return {
      rate: 1000 / msOf(again, 0.5),
      p99Ms: msOf(again, 0.99),
      processorMs,
      checked,
      errors,
      samples: {
        "ms for a proof": again.map(({ ms }) => ms),
        "ms for an imported name's first proof": first.map(({ ms }) => ms),
        "bytes of a proof": sizes,
        "bytes with consistency from a random earlier size": returning,
      },
    };
  }

  /** From before the write is sent until a proof shows it. */
  async function timedChange(index, content) {
    const [name, sentAt] = [nameAt(index), performance.now()];
    const body = signers[index % signers.length].signed(content);
    const response = await fetch(`${server.url}/${name}/key`, { method: "POST", body });
    if (!response.ok) throw new Error(await response.text());
    for (;;) {
      const { proof } = await rpc.prove({ name });
      if (keysOf(decodeRecord(proof.record).state).equals(content))
        return performance.now() - sentAt;
    }
  }

  /** Owners come at a steady pace. Each changes the encryption key, and changes it back. */
  async function changes(seconds) {
    const [delays, owners, startedAt] = [[], [], performance.now()];
    while (owners.length < (seconds * CHANGES_A_SECOND) / 2) {
      await sleep(
        Math.max(0, startedAt + (owners.length * 2000) / CHANGES_A_SECOND - performance.now()),
      );
      const index = unusedIndex();
      const original = keyFileAt(signers, index);
      const changeTwice = async () => {
        for (const content of [
          Buffer.concat([original.subarray(0, 32), randomBytes(32)]),
          original,
        ])
          delays.push(await timedChange(index, content));
      };
      owners.push(changeTwice().then(() => true, console.error));
    }
    const errors = (await Promise.all(owners)).filter((isDone) => !isDone).length;
    return {
      rate: delays.length / ((performance.now() - startedAt) / 1000),
      p99Ms: percentile(delays, 0.99),
      checked: delays.length,
      errors,
      samples: { "ms until a change is provable": delays },
    };
  }

  return { proofs, changes };
}

const USAGE = `process.on("exit", () => {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  const processorSeconds = (userCPUTime + systemCPUTime) / 1e6;
  console.log(JSON.stringify({ seconds: process.uptime(), processorSeconds, peakMegabytes: maxRSS / 1024 }));
})`;

/** Runs `densys audit` twice in one new home folder. Both have to pass. */
export async function timeAudits(url) {
  const home = mkdtempSync(join(tmpdir(), "densys-bench-"));
  const usage = `data:text/javascript,${encodeURIComponent(USAGE)}`;
  const audit = async () => {
    const { stdout } = await promisify(execFile)(
      process.execPath,
      ["--import", usage, commandOf(OUR_BUILD), "audit"],
      { env: { DENSYS_HOME: home, DENSYS_SERVER: url } },
    );
    return JSON.parse(stdout.trim().split("\n").at(-1));
  };
  try {
    return { first: await audit(), next: await audit() };
  } finally {
    rmSync(home, { recursive: true });
  }
}

/** Bytes for each name, indexes included. */
export async function storage({ url }, count) {
  const sizes = await query(url, (sql) =>
    sql`
      select name, pg_total_relation_size(name::regclass) / ${count}::float8
      from unnest(${["names", ...LOG_TABLES]}::text[]) as name`.values(),
  );
  const all = sizes.reduce((sum, [, bytes]) => sum + bytes, 0);
  return { all, ...Object.fromEntries(sizes.filter(([, bytes]) => bytes >= 1)) };
}
