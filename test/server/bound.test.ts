import { createClient } from "@connectrpc/connect";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  File,
  Identity,
  KeyChange_Kind,
  Operation,
  PhonebookService,
  Reason,
  Scheme,
} from "../../src/client/index.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { concat, hex } from "../support/files.js";
import { bareSign, reasonOf, rest, TRANSPORTS } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { DAY, uniqueName, useServer } from "../support/server.js";

const server = useServer();
const outcome = (call) => call.then(({ revision }) => Number(revision), reasonOf);
const recordOf = async (name) => (await server.rpc.getRecord({ name })).record;

/** Signs a change for the name's next revision. */
async function bind(name, signer, change, override) {
  const { registrationId, revision } = await recordOf(name);
  const binding = { name, registrationId, revision: Number(revision) + 1, ...override };
  const statement = encodeStatement(binding, change);
  const boundSignature = {
    ...binding,
    revision: BigInt(binding.revision),
    signature: bareSign(signer, statement),
  };
  return {
    name,
    statement,
    boundSignature,
    authorization: { case: "boundSignature", value: boundSignature },
  };
}

async function putGua(name, signer, text, override) {
  const content = Buffer.from(text);
  return {
    ...(await bind(name, signer, { operation: "put", file: "gua", content }, override)),
    file: File.GUA,
    content,
  };
}

describe.each(Object.keys(TRANSPORTS))("over %s", (via) => {
  let rpc;
  beforeAll(() => {
    rpc = createClient(PhonebookService, TRANSPORTS[via](server.url));
  });

  test("a bound write works once, can be repeated, and becomes the proof", async () => {
    const { name, identity } = await server.provision();
    const first = await putGua(name, identity, "::1\nfirst");
    expect([await outcome(rpc.put(first)), await outcome(rpc.put(first))]).toEqual([2, 2]);
    const { proof, ownerKey } = await rpc.get({ name, file: File.GUA });
    expect([proof.revision, proof.operation, hex(proof.signature)]).toEqual([
      2n,
      Operation.PUT,
      hex(first.boundSignature.signature),
    ]);
    expect(hex(ownerKey)).toBe(hex(identity.publicKey.key));
    expect(await outcome(rpc.put({ ...first, content: Buffer.from("::1\nother") }))).toBe(
      "STALE_REVISION",
    );
    expect(await outcome(rpc.put(await putGua(name, identity, "::1\nsecond")))).toBe(3);
    expect(await outcome(rpc.put(first))).toBe("STALE_REVISION");
  });

  test("a bound signature serves no other purpose, name or registration", async () => {
    const { name, identity, key } = await server.provision();
    const twin = await server.provision(uniqueName(), identity);
    const request = await putGua(name, identity, "::1");
    const { boundSignature, statement } = request;
    expect(await outcome(rpc.put({ ...request, file: File.KEY }))).toBe("BAD_SIGNATURE");
    expect(await outcome(rpc.delete({ ...request, content: undefined }))).toBe("BAD_SIGNATURE");
    expect(await outcome(rpc.setLock({ name, boundSignature, locked: true }))).toBe(
      "BAD_SIGNATURE",
    );
    expect(await outcome(rpc.put({ ...request, name: twin.name }))).toBe("STALE_REVISION");
    expect(await outcome(rpc.put(await putGua(name, identity, "::1", { revision: 3 })))).toBe(
      "STALE_REVISION",
    );
    expect(
      await outcome(
        rpc.setLock({ name, boundSignature: { ...boundSignature, revision: 2n ** 64n - 1n } }),
      ),
    ).toBe("MALFORMED_REQUEST");
    expect(await outcome(rpc.setLock({ name }))).toBe("MALFORMED_REQUEST");
    for (const [file, status] of [
      ["key", 409],
      ["pki", 400],
      ["gua", 400],
    ]) {
      expect(
        (await rest(server.url).put(name, file, statement, boundSignature.signature)).status,
      ).toBe(status);
    }
    await rest(server.url).delete(name, "key", key, identity);
    await server.provision(name, identity);
    expect(await outcome(rpc.put(request))).toBe("STALE_REVISION");
  });

  test("a rotation needs both keys, may change the scheme, and is kept in the history", async () => {
    const { identity, exported } = await pgpKey();
    const { name } = await server.provision(uniqueName(), identity);
    await server.client().put(name, "pki", exported, identity);
    await server.client().put(name, "gua", "::1", identity);
    const heir = Identity.generate("eddsa-blake2b");
    const content = heir.keyFile;
    const viaPut = await bind(name, identity, { operation: "put", file: "key", content });
    expect(await outcome(rpc.put({ ...viaPut, file: File.KEY, content }))).toBe("ROTATION_REFUSED");

    const signed = await bind(name, identity, {
      operation: "rotate",
      scheme: "eddsa-blake2b",
      content,
    });
    const request = {
      ...signed,
      content,
      scheme: Scheme.EDDSA_BLAKE2B,
      newKeySignature: bareSign(heir, signed.statement),
    };
    expect(
      await outcome(rpc.rotate({ ...request, newKeySignature: signed.boundSignature.signature })),
    ).toBe("BAD_SIGNATURE");
    expect(await outcome(rpc.rotate({ ...request, scheme: Scheme.ED25519 }))).toBe("BAD_SIGNATURE");
    expect([await outcome(rpc.rotate(request)), await outcome(rpc.rotate(request))]).toEqual([
      4, 4,
    ]);

    const record = await recordOf(name);
    expect([record.pki, record.gua.proof, record.undo, record.scheme]).toEqual([
      undefined,
      undefined,
      undefined,
      Scheme.EDDSA_BLAKE2B,
    ]);
    expect(await outcome(rpc.put(await putGua(name, identity, "::1")))).toBe("BAD_SIGNATURE");
    expect(
      (await rest(server.url).put(name, "key", Identity.generate().keyFile, heir)).status,
    ).toBe(409);
    const { changes } = await rpc.getKeyHistory({ name });
    expect(changes.map(({ kind, revision }) => [kind, revision])).toEqual([
      [KeyChange_Kind.BOUND_ROTATION, 4n],
    ]);
    await expect(server.client().undoRotation(name, identity)).rejects.toMatchObject({
      reason: "nothing_to_undo",
    });
  });

  test("BatchGet gives each of up to 100 lookups its own outcome", async () => {
    const { name, key } = await server.provision();
    const lookups = [
      [name, File.KEY],
      [name, File.GUA],
      ["nobody", File.KEY],
      ["", File.KEY],
      [name, File.UNSPECIFIED],
      [name.toUpperCase(), File.KEY],
    ];
    const { results } = await rpc.batchGet({
      lookups: lookups.map(([name, file]) => ({ name, file })),
    });
    expect(
      results.map(({ outcome: { value } }) => Reason[value.reason] ?? hex(value.content)),
    ).toEqual([
      ...[
        hex(key),
        "FILE_NOT_FOUND",
        "NAME_NOT_FOUND",
        "INVALID_NAME",
        "MALFORMED_REQUEST",
        hex(key),
      ],
    ]);
    const many = (length) =>
      rpc.batchGet({ lookups: Array.from({ length }, () => ({ name, file: File.KEY })) });
    expect((await many(100)).results).toHaveLength(100);
    expect(await many(101).catch(reasonOf)).toBe("MALFORMED_REQUEST");
  });
});

test("a bare write of other content drops the proof, and a replay of the same does not", async () => {
  const { name, identity } = await server.provision();
  await server.client().put(name, "gua", "::1", identity);
  await rest(server.url).put(name, "gua", "::1", identity);
  expect(await recordOf(name)).toMatchObject({ revision: 2n, gua: { proof: { revision: 2n } } });
  await rest(server.url).put(name, "gua", "::1\n", identity);
  expect((await recordOf(name)).gua.proof).toBeUndefined();
});

describe("undoing a bare rotation", () => {
  async function rotated() {
    const { name, identity } = await server.provision();
    const heir = Identity.generate();
    await rest(server.url).put(name, "key", concat(identity.keyFile, "extra"), identity);
    await rest(server.url).put(name, "key", heir.keyFile, identity);
    return {
      name,
      identity,
      heir,
      undo: (signer = identity) => server.client().undoRotation(name, signer),
    };
  }

  test("restores the whole key file, for the previous key only, and closes the hole", async () => {
    const { name, identity, heir, undo } = await rotated();
    await expect(undo(heir)).rejects.toMatchObject({ reason: "bad_signature" });
    const request = await bind(name, identity, {
      operation: "undo",
      previousKey: identity.publicKey.key,
    });
    expect([
      await outcome(server.rpc.undoRotation(request)),
      await outcome(server.rpc.undoRotation(request)),
    ]).toEqual([4, 4]);
    expect((await rest(server.url).get(name, "key")).content).toEqual(
      concat(identity.keyFile, "extra"),
    );
    expect((await rest(server.url).put(name, "key", heir.keyFile, identity)).status).toBe(409);
    expect(
      (await server.client().history(name)).map(({ kind, verified }) => [kind, verified]),
    ).toEqual([
      ["bare", false],
      ["undo", true],
    ]);
  });

  test("ends when the new key signs a write, even one that changes no file", async () => {
    const { name, heir, undo } = await rotated();
    await rest(server.url).put(name, "key", heir.keyFile, heir);
    await expect(undo()).rejects.toMatchObject({ reason: "nothing_to_undo" });
  });

  test("ends after 30 days", async () => {
    const [early, late] = [await rotated(), await rotated()];
    onTestFinished(() => {
      server.clock.offset = 0;
    });
    server.clock.offset = 29.9 * DAY;
    expect(await early.undo()).toBe(4);
    server.clock.offset = 30 * DAY;
    await expect(late.undo()).rejects.toMatchObject({ reason: "nothing_to_undo" });
  });
});

test("a long key history comes in pages", async () => {
  let { name, identity } = await server.provision();
  for (let count = 0; count < 102; count++) {
    const heir = Identity.generate();
    await rest(server.url).put(name, "key", heir.publicKey.key, identity);
    identity = heir;
  }
  expect(await server.rpc.getKeyHistory({ name })).toMatchObject({
    more: true,
    changes: { length: 100 },
  });
  expect(await server.client().history(name)).toHaveLength(102);
});
