// Lookups over REST, Connect and gRPC.
import { randomInt } from "node:crypto";
import { toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { GetResponseSchema, PhonebookService } from "../../dist/gen/densys/v1/phonebook_pb.js";
import { File } from "../../dist/src/client/index.js";
import { IDLE, keyFileAt, NAMES, nameAt, PROVED, signersFor } from "./dataset.mjs";
import { checking, costing, wrk } from "./load.mjs";

const BATCH = 100;
const signers = signersFor("ed25519");
const lookupAt = (index) => ({ name: nameAt(index), file: File.KEY });
const isKeyFile = (index, content) => keyFileAt(signers, index).equals(content);

export const rpcOf = ({ url }) =>
  createClient(PhonebookService, createConnectTransport({ baseUrl: url, httpVersion: "1.1" }));

export function restGet(server, seconds, kind = "get", { count = NAMES, from } = {}) {
  const isRight = async (index = randomInt(count)) => {
    const response = await fetch(`${server.url}/${nameAt(index)}/key`);
    return isKeyFile(index, Buffer.from(await response.arrayBuffer()));
  };
  return costing(server, () => checking(isRight, wrk(server.url, seconds, kind, { count, from })));
}

let idleNamesUsed = 0;

export async function idleGet(server, seconds) {
  const names = { count: IDLE, from: idleNamesUsed };
  const result = await restGet(server, seconds, "get_each_once", names);
  idleNamesUsed += result.requests + 1000;
  if (idleNamesUsed > IDLE) throw new Error("the idle names have run out; use shorter runs");
  return result;
}

const getsRight = (client) => async () => {
  const index = randomInt(NAMES);
  return isKeyFile(index, (await client.get(lookupAt(index))).content);
};

export function connectGet(server, seconds, headers) {
  const load = () => wrk(server.url, seconds, "rpc_get", { count: NAMES, headers });
  return costing(server, () => checking(getsRight(rpcOf(server)), load()));
}

/** Counts names, and not calls. */
export function batchGet(server, seconds, headers) {
  const isRight = async () => {
    const indexes = Array.from({ length: BATCH }, () => randomInt(NAMES));
    const { results } = await rpcOf(server).batchGet({ lookups: indexes.map(lookupAt) });
    return indexes.every((index, at) => isKeyFile(index, results[at].outcome.value.content));
  };
  return costing(server, async () => {
    const load = wrk(server.url, seconds, "rpc_batch", { count: NAMES, headers });
    const result = await checking(isRight, load, 500);
    return { ...result, requests: result.requests * BATCH, rate: result.rate * BATCH };
  });
}

/** `drive` is `grpc` or `h2load`. */
export async function grpcGet(server, seconds, drive) {
  const transport = createGrpcTransport({ baseUrl: server.url, idleConnectionTimeoutMs: 1000 });
  const client = createClient(PhonebookService, transport);
  const answer = toBinary(GetResponseSchema, await client.get(lookupAt(0)));
  const calls = {
    port: server.port,
    path: `/${PhonebookService.typeName}/Get`,
    // A GetRequest, spelled out to spare the load's share of the cores. The later names are left out:
    // the log's scenario changes their keys with bare writes, so their answers lack a proof.
    nextMessage: () => Buffer.from(`\n\x0e${nameAt(randomInt(PROVED))}\x10\x01`),
    leastBytes: answer.length,
  };
  return costing(server, () => checking(getsRight(client), drive(seconds, calls)));
}
