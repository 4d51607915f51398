// The peer: one member of etcd, with its default durability and its default, linearizable reads.
import { randomInt, randomUUID } from "node:crypto";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { NAMES } from "./dataset.mjs";
import { grpc } from "./grpc.mjs";
import { costing, lazily, raising, scratch, wrk } from "./load.mjs";
import { freePort, serve } from "./servers.mjs";

const AT_ONCE = 2000;
/** An answer without a key is under 40 bytes, and one with the shortest value is over 60. */
const FOUND_BYTES = 60;

/** In base64, as request.lua makes keys and values for the gateway. */
const keyAt = (index) => `dev${String(index).padStart(9, "0")}`;
const newValue = () => String(randomInt(1e9)).padStart(16, "0");

/** In protobuf, a key of 9 bytes as the first field and a value of 12 as the second. */
const field = (tag, base64) => tag + atob(base64);
const anyKey = () => field("\x0a\x09", keyAt(randomInt(NAMES)));

async function viaGateway({ url }, method, request) {
  const body = JSON.stringify(request);
  const response = await fetch(`${url}/v3/kv/${method}`, { method: "POST", body });
  if (!response.ok) throw new Error(`etcd refused a ${method}: ${await response.text()}`);
  return response.json();
}

async function startOn(folder) {
  const commandFor = async (port) => [
    "etcd",
    `--data-dir=${folder}`,
    `--listen-client-urls=http://[::1]:${port}`,
    `--advertise-client-urls=http://[::1]:${port}`,
    `--listen-peer-urls=http://127.0.0.1:${await freePort()}`,
    `--max-txn-ops=${AT_ONCE}`,
    "--logger=zap",
    "--log-level=fatal",
  ];
  // It warns of each call that is under way when a load tool hangs up.
  return serve(commandFor, {}, "ignore");
}

/** A data folder with a key for each name, and a value of a key file's size. */
const filled = lazily(async () => {
  const folder = join(scratch(), "etcd");
  const server = await startOn(folder);
  const value = Buffer.alloc(64, 1).toString("base64");
  for (let start = 0; start < NAMES; start += AT_ONCE) {
    const success = Array.from({ length: AT_ONCE }, (_, i) => ({
      requestPut: { key: keyAt(start + i), value },
    }));
    await viaGateway(server, "txn", { success });
  }
  await server.stop();
  return folder;
});

/**
 * Each of etcd's reads copies a buffer that bursts of writes enlarge for the life of the process.
 * So reads are measured on a process that has taken no writes.
 */
export async function startEtcd() {
  const folder = join(scratch(), randomUUID());
  cpSync(await filled(), folder, { recursive: true });
  const server = await startOn(folder);
  await viaGateway(server, "range", { key: keyAt(0) });
  return server;
}

const callsOf = ({ port }, method, nextText, leastBytes) => ({
  port,
  path: `/etcdserverpb.KV/${method}`,
  nextMessage: () => Buffer.from(nextText(), "latin1"),
  leastBytes,
});

/** `drive` is `grpc` or `h2load`. */
export const etcdRange = (server, seconds, drive) =>
  costing(server, () => drive(seconds, callsOf(server, "Range", anyKey, FOUND_BYTES)));

function writing(server, load) {
  const revision = async () =>
    Number((await viaGateway(server, "range", { key: keyAt(0) })).header.revision);
  return raising(revision, () => costing(server, load));
}

export function etcdPut(server, seconds) {
  const nextText = () => anyKey() + field("\x12\x0c", newValue());
  return writing(server, () => grpc(seconds, callsOf(server, "Put", nextText, 1)));
}

export const etcdGatewayPut = (server, seconds) =>
  writing(server, () => wrk(server.url, seconds, "etcd_put", { count: NAMES }));
