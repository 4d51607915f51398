// Writes that change `gua`: with a bare signature over REST, and with a bound one over RPC.
import { randomInt, randomUUID } from "node:crypto";
import { create, toBinary } from "@bufbuild/protobuf";
import { PhonebookService, PutRequestSchema } from "../../dist/gen/densys/v1/phonebook_pb.js";
import { File } from "../../dist/src/client/index.js";
import { encodeStatement } from "../../dist/src/protocol/signing/statement.js";
import { IDLE, NAMES, nameAt, query, REVISION, registrationIdAt, signersFor } from "./dataset.mjs";
import { grpc } from "./grpc.mjs";
import { checking, costing, lazily, raising, wrk } from "./load.mjs";
import { openWatches } from "./watchers.mjs";

const WATCHES = 5000;
/** Bound writes are signed before the clock starts, this many for each second. */
const MOST_BOUND_PUTS = 15_000;
const signers = signersFor("ed25519");
const blakeSigners = lazily(() => signersFor("eddsa-blake2b"));
const newAddressFile = () => `::1\n${randomUUID().slice(0, 8)}`;

function writing(server, load) {
  const total = (sql) => sql`select sum(revision)::float8 from names`;
  const revisions = async () => (await query(server.database.url, total))[0].sum;
  return raising(revisions, () => costing(server, load));
}

function barePosts({ url }, seconds, keys = signers, names = { count: NAMES }) {
  const files = [newAddressFile(), newAddressFile()];
  const bodies = keys.flatMap(({ signed }) => files.map(signed));
  return () => wrk(url, seconds, "post", { ...names, bodies });
}

export const barePost = (server, seconds) => writing(server, barePosts(server, seconds));

export const blakePost = (server, seconds) =>
  writing(server, barePosts(server, seconds, blakeSigners(), { from: IDLE, count: NAMES - IDLE }));

let watches;

/** The watches stay open from a warm-up to its measurement, and would burden other scenarios. */
export async function closeWatches() {
  await watches?.close();
  watches = undefined;
}

export async function watchedPost(server, seconds) {
  watches ??= await openWatches(server, WATCHES);
  const [load, delays] = [barePosts(server, seconds), []];
  // Timed from before the write is sent, so its commit counts too.
  const probe = async () => {
    const [index, text] = [randomInt(WATCHES), newAddressFile()];
    const [body, sentAt] = [signers[index % signers.length].signed(text), performance.now()];
    delays.push(watches.arrivalOf(index, text).then((arrivedAt) => arrivedAt - sentAt));
    return (await fetch(`${server.url}/${nameAt(index)}/gua`, { method: "POST", body })).ok;
  };
  const result = await writing(server, () => checking(probe, load(), 40));
  const arrivals = await Promise.all(delays);
  return {
    ...result,
    errors: result.errors + arrivals.filter((ms) => !Number.isFinite(ms)).length,
    samples: { "ms until a watcher has a write": arrivals },
  };
}

/** Put requests as the library makes them, each for the next revision of another random name. */
async function boundPuts({ database }, count) {
  // A scan, since asking for the chosen names would bring just their pages into Postgres's cache.
  const changed = (sql) => sql`select name, revision::int from names where revision <> ${REVISION}`;
  const revisions = new Map(await query(database.url, (sql) => changed(sql).values()));
  const [indexes, content] = [new Set(), Buffer.from(newAddressFile())];
  while (indexes.size < count) indexes.add(randomInt(NAMES));
  return [...indexes].map((index) => {
    const [name, registrationId] = [nameAt(index), registrationIdAt(index)];
    const revision = (revisions.get(name) ?? REVISION) + 1;
    const change = { operation: "put", file: "gua", content };
    const statement = encodeStatement({ name, registrationId, revision }, change);
    const signature = signers[index % signers.length].sign(statement);
    const value = { registrationId, revision: BigInt(revision), signature };
    const authorization = { case: "boundSignature", value };
    const request = create(PutRequestSchema, { name, file: File.GUA, content, authorization });
    return toBinary(PutRequestSchema, request);
  });
}

async function boundPut(server, seconds, send) {
  const messages = await boundPuts(server, seconds * MOST_BOUND_PUTS);
  const result = await writing(server, () => send(messages));
  if (result.requests >= messages.length)
    throw new Error("the signed writes have run out; raise MOST_BOUND_PUTS");
  return result;
}

export const connectPut = (server, seconds, headers) =>
  boundPut(server, seconds, (bodies) => wrk(server.url, seconds, "rpc_put", { bodies, headers }));

export function grpcPut(server, seconds) {
  let sent = 0;
  return boundPut(server, seconds, (messages) =>
    grpc(seconds, {
      port: server.port,
      path: `/${PhonebookService.typeName}/Put`,
      nextMessage: () => messages[sent++ % messages.length],
      leastBytes: 1,
    }),
  );
}
