// @module-tag slow
import { createServer } from "node:http";
import { gzipSync } from "node:zlib";
import { ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js";
import sodium from "sodium-native";
import { describe, expect, onTestFinished, test } from "vitest";
import { Densys, Identity, KeyChange_Kind } from "../../src/client/index.js";
import { MAX_ANSWER_BYTES } from "../../src/client/net/bounded-fetch.js";
import { verifyQuickly } from "../../src/client/pins/rotations.js";
import { transportAlong } from "../../src/peer/net/route.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { concat, hex } from "../support/files.js";
import { useServer } from "../support/server.js";
import { sceneAt } from "./scene.js";

const real = useServer();

describe.each([
  ["fetch", () => undefined],
  ["a device's route", (server) => transportAlong({ server, serverAddress: "::1", source: "::1" })],
])("over %s, a client gives up on", (_, transportTo) => {
  const bomb = Buffer.concat(Array(500).fill(gzipSync(Buffer.alloc(1 << 20, " "))));

  async function clientOf(status, headers, body) {
    const server = createServer((_request, response) =>
      response.writeHead(status, headers).end(body),
    );
    await new Promise((listening) => server.listen(0, "::1", listening));
    onTestFinished(() => server.close().closeAllConnections());
    const url = `http://[::1]:${server.address().port}`;
    return new Densys({ server: url, transport: transportTo(url), retries: 0 });
  }

  test.each([
    ["an answer", 200, "application/proto"],
    ["an error", 404, "application/json"],
  ])("%s that unpacks to 500 MB", async (_, status, type) => {
    const client = await clientOf(
      status,
      { "content-type": type, "content-encoding": "gzip" },
      bomb,
    );
    await expect(client.resolve("a")).rejects.toMatchObject({ reason: "too_large" });
  });

  test("an oversized message of a stream", async () => {
    const header = Buffer.alloc(5);
    header.writeUInt32BE(MAX_ANSWER_BYTES + 1, 1);
    const body = concat(Buffer.alloc(5), header, Buffer.alloc(MAX_ANSWER_BYTES + 1));
    const client = await clientOf(200, { "content-type": "application/connect+proto" }, body);
    await expect(client.watch(["a"]).next()).rejects.toMatchObject({ reason: "too_large" });
  });
});

function keyPair(seed) {
  const pair = { key: Buffer.alloc(32), secret: Buffer.alloc(64) };
  sodium.crypto_sign_seed_keypair(pair.key, pair.secret, Buffer.from(seed));
  return pair;
}

test("a client follows and lists more than 10,000 rotations", { timeout: 120_000 }, async () => {
  const { name, identity, client, instead, record, say } = await sceneAt(real);
  await client.resolve(name);
  const { registrationId } = await record();
  const changes = [];
  let from = keyPair(identity.seed);
  for (let revision = 3; changes.length < 10_050; revision++) {
    const to = keyPair(crypto.getRandomValues(Buffer.alloc(32)));
    const statement = encodeStatement(
      { name, registrationId, revision },
      { operation: "rotate", scheme: "ed25519", content: to.key },
    );
    const [previousKeySignature, keySignature] = [from, to].map(({ secret }) => {
      const signature = Buffer.alloc(64);
      sodium.crypto_sign_detached(signature, statement, secret);
      return signature;
    });
    changes.push({
      kind: KeyChange_Kind.BOUND_ROTATION,
      revision: BigInt(revision),
      scheme: 1,
      previousScheme: 1,
      key: to.key,
      previousKey: from.key,
      previousKeySignature,
      keySignature,
    });
    from = to;
  }
  instead.getKeyHistory = ({ afterRevision }) => {
    const start = Math.max(Number(afterRevision) - 2, 0);
    return { changes: changes.slice(start, start + 100), more: start + 100 < changes.length };
  };
  const { revision, keySignature: signature } = changes.at(-1);
  await say({ revision, key: { content: from.key, proof: { operation: 3, revision, signature } } });
  const [{ owner }, history] = await Promise.all([client.resolve(name), client.history(name)]);
  expect(hex(owner.key)).toBe(hex(from.key));
  expect(history.filter(({ verified }) => verified)).toHaveLength(10_050);
});

test.each([
  ["short pages", 1, KeyChange_Kind.BARE_ROTATION, /wrong length/],
  ["false signatures", 100, KeyChange_Kind.BOUND_ROTATION, /full of false signatures/],
  ["bare rotations", 100, KeyChange_Kind.BARE_ROTATION, /endless/],
])(
  "an endless history of %s comes to an end",
  { timeout: 120_000 },
  async (_, length, kind, message) => {
    const { name, identity, record } = await sceneAt(real);
    const { key } = identity.publicKey;
    const said = { ...(await record()), revision: 2n ** 50n };
    const change = { kind, scheme: 1, previousScheme: 1, key, previousKey: key };
    const changesAfter = (after) =>
      Array.from({ length }, (_, index) => ({ ...change, revision: after + BigInt(index + 1) }));
    // Without a network, which would only make the 2,500 pages slow.
    const transport = {
      unary: async ({ localName }, _signal, _timeout, _header, { afterRevision }) => ({
        message:
          localName === "getRecord"
            ? { record: said }
            : { changes: changesAfter(afterRevision), more: true },
      }),
    };
    await expect(new Densys({ server: real.url, transport }).history(name)).rejects.toThrow(
      message,
    );
  },
);

test("the quick check of a history refuses keys of small order", async () => {
  const identityPoint = Buffer.from(ED25519_TORSION_SUBGROUP[0], "hex");
  const signature = concat(identityPoint, Buffer.alloc(32));
  const signer = { scheme: "ed25519", key: identityPoint };
  expect(await verifyQuickly(signer, Identity.generate().keyFile, signature)).toBe(false);
});
