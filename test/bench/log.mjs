// The transparency log's proofs: under load, one at a time, and the wait for a change's.
import { randomBytes, randomInt, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { create, toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import {
  BatchProveRequestSchema,
  LogService,
  ProveResponseSchema,
} from "../../dist/gen/densys/v1/log_pb.js";
import { parseCheckpoint } from "../../dist/src/protocol/log/checkpoint.js";
import { parsePolicy } from "../../dist/src/protocol/log/policy.js";
import { fromWireProof, openEpoch, openName } from "../../dist/src/protocol/log/proof.js";
import { decodeRecord } from "../../dist/src/protocol/log/record.js";
import { keyFileAt, NAMES, nameAt, PROVED, signersFor } from "./dataset.mjs";
import { FIRST_LOOK } from "./library.mjs";
import { checking, costing, percentile, wrk } from "./load.mjs";

const CHANGES_A_SECOND = 100;
const VERIFY_EVERY = 20;
/** A client that takes a first look last saw the log up to this many entries ago. */
const MOST_BEHIND = 1000;
const signers = signersFor("ed25519");

const bytesOf = (answer) => toBinary(ProveResponseSchema, answer).length;

/** The server has `count` names, of which the first `proved` have their VRF proof stored. */
export async function logScenarios(server, { count = NAMES, proved = PROVED } = {}) {
  const transport = createConnectTransport({ baseUrl: server.url, httpVersion: "1.1" });
  const rpc = createClient(LogService, transport);
  const policy = parsePolicy((await rpc.getPolicy({})).policy);
  const stateIn = ({ epoch, proof }, name) =>
    openName(openEpoch(policy, epoch), name, fromWireProof(proof)).latest?.record.state;
  const keysOf = ({ owner, encryptionKey }) => Buffer.concat([owner.key, encryptionKey]);
  let used = proved;
  const unusedIndex = () => {
    if (used === count) throw new Error("the unused names have run out; use shorter runs");
    return used++;
  };

  async function timedProof(name) {
    const startedAt = performance.now();
    const answer = await rpc.prove({ name });
    return { name, answer, ms: performance.now() - startedAt };
  }

  /** Counts pairs of calls. */
  async function firstLooks(seconds, headers) {
    const { size } = parseCheckpoint((await rpc.prove({ name: nameAt(0) })).epoch.checkpoint);
    const bodies = Array.from({ length: MOST_BEHIND }, (_, behind) => {
      const request = create(BatchProveRequestSchema, { knownSize: BigInt(size - 1 - behind) });
      return toBinary(BatchProveRequestSchema, request);
    });
    // A name that BatchProve refuses has status 200 too, so a sample has to show proofs.
    const isRight = async (sampled = randomInt(proved)) => {
      const { results } = await rpc.batchProve({ names: [nameAt(sampled)] });
      const { state } = decodeRecord(results[0].outcome.value.record);
      return keysOf(state).equals(keyFileAt(signers, sampled));
    };
    return costing(server, async () => {
      const load = wrk(server.url, seconds, "rpc_first_look", { count: proved, bodies, headers });
      const { requests, rate, errors, checked } = await checking(isRight, load);
      const calls = FIRST_LOOK.length;
      return { requests: requests / calls, rate: rate / calls, errors, checked };
    });
  }

  /** One at a time. The first proof of an imported name also makes its VRF proof, and stores it. */
  async function proofs(seconds) {
    const [indexes, first, again] = [[], [], []];
    for (const end = performance.now() + seconds * 500; performance.now() < end; ) {
      indexes.push(unusedIndex());
      first.push(await timedProof(nameAt(indexes.at(-1))));
    }
    const cost = await costing(server, async () => {
      for (const { name } of first) again.push(await timedProof(name));
      return { requests: again.length };
    });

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
      ...cost,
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

  return { firstLooks, proofs, changes };
}
