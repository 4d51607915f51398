// Lookups from many addresses, while one address sends writes that are costly to refuse.
import { generateKey } from "openpgp";
import { File } from "../../dist/src/client/index.js";
import { NAMES, signersFor } from "./dataset.mjs";
import { wrk } from "./load.mjs";
import { restGet, rpcOf } from "./reads.mjs";
import { INVITE } from "./servers.mjs";

export const badSignature = () => signersFor("ed25519")[0].signed("::1").fill(1, 65);

/** A 4 kB export with 24 self-signatures, over a stored one that is newer: all are checked, then it is refused. */
export async function costlyPki(server) {
  const { privateKey } = await generateKey({
    userIDs: Array.from({ length: 24 }, (_, i) => ({ name: `${i}` })),
    subkeys: [],
    format: "object",
    config: { nonDeterministicSignaturesViaNotation: false },
  });
  const [key, content] = [privateKey.keyPacket.publicParams.Q, privateKey.toPublic().write()];
  await rpcOf(server).provision({ name: "pgp", key: key.subarray(1), inviteToken: INVITE });
  await rpcOf(server).put({ name: "pgp", file: File.PKI, content });
  return Buffer.concat([content, Buffer.from("\n")]);
}

export async function getDuringFlood(server, seconds, kind, body) {
  const [result, flood] = await Promise.all([
    restGet(server, seconds, "get_forwarded"),
    wrk(`http://127.0.0.1:${server.port}`, seconds, kind, { count: NAMES, bodies: [body] }),
  ]);
  // Every request of the flood has to be refused.
  return { ...result, errors: result.errors + flood.requests - flood.errors };
}
