import { describe, expect, test } from "vitest";
import { Densys, File, Identity, KeyChange_Kind, TrustError } from "../../src/client/index.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { concat, hex } from "../support/files.js";
import { bareSign, rest } from "../support/interfaces.js";
import { meddlingServer } from "../support/proxy.js";
import { failureOf, INVITE, uniqueName, useServer } from "../support/server.js";

const real = useServer();
const recordOf = async (name) => (await real.rpc.getRecord({ name })).record;

/** A name with proven files, and a reader who has pinned it through a server that can start lying. */
async function scene() {
  const [name, identity, owner, pins] = [
    uniqueName(),
    Identity.generate(),
    real.client(),
    new Map(),
  ];
  await owner.provision(name, identity, { inviteToken: INVITE });
  await owner.put(name, "gua", "::1\nold", identity);
  const old = await recordOf(name);
  await owner.put(name, "gua", "::1\nnew", identity);
  const { instead, url } = await meddlingServer(real);
  const reader = new Densys({ server: url, pins });
  await reader.resolve(name);
  const current = await recordOf(name);
  /** Has the server answer with a changed record, and gives the reader's complaint. */
  const lie = async (changes) => {
    const record = { ...current, ...changes, $typeName: undefined };
    instead.getRecord = () => ({ record });
    const before = structuredClone(pins);
    const error = await failureOf(reader.resolve(name));
    expect(error).toBeInstanceOf(TrustError);
    // All that a lie may do to a pin is to keep it from being used offline.
    expect({ ...pins.get(name), outdated: undefined }).toEqual({
      ...before.get(name),
      outdated: undefined,
    });
    expect(pins.size).toBe(before.size);
    return error.problem;
  };
  return { name, identity, owner, reader, instead, old, current, lie };
}

describe("a reader notices", () => {
  test("a swapped key, even with proofs of its own", async () => {
    const { name, current, lie, reader } = await scene();
    const impostor = Identity.generate();
    const content = impostor.keyFile;
    const statement = encodeStatement(
      { ...current, revision: 5 },
      { operation: "put", file: "key", content },
    );
    const key = {
      content,
      proof: { revision: 5n, operation: 1, signature: bareSign(impostor, statement) },
    };
    expect(await lie({ revision: 5n, key, gua: undefined })).toBe("key_swapped");

    await expect(reader.trust(name, Identity.generate().publicKey.key)).rejects.toThrow(
      /not the expected/,
    );
    await reader.trust(name, impostor.publicKey.key);
    expect(hex((await reader.resolve(name)).owner.key)).toBe(hex(impostor.publicKey.key));
  });

  test("a rotation that the pinned key did not sign", async () => {
    const { identity, current, lie, instead } = await scene();
    const impostor = Identity.generate();
    const content = impostor.keyFile;
    const signature = bareSign(
      impostor,
      encodeStatement(
        { ...current, revision: 5 },
        { operation: "rotate", scheme: "ed25519", content },
      ),
    );
    for (const [kind, previous, problem] of [
      [KeyChange_Kind.BOUND_ROTATION, identity, "key_swapped"],
      [KeyChange_Kind.BOUND_ROTATION, impostor, "key_swapped"],
      [KeyChange_Kind.UNDO, identity, "bare_rotation"],
    ]) {
      const change = {
        kind,
        revision: 5n,
        scheme: 1,
        previousScheme: 1,
        key: content,
        previousKey: previous.publicKey.key,
      };
      instead.getKeyHistory = () => ({
        changes: [{ ...change, keySignature: signature, previousKeySignature: signature }],
      });
      expect(await lie({ revision: 5n, key: { content }, gua: undefined })).toBe(problem);
    }
  });

  test("a swapped or stripped encryption key behind the right owner key", async () => {
    const { identity, lie } = await scene();
    for (const content of [identity.withEncryptionKey().keyFile, identity.publicKey.key]) {
      expect(await lie({ revision: 9n, key: { content } })).toBe("encryption_key_swapped");
    }
  });

  test("a rollback of the record, or of one file under a new revision", async () => {
    const { old, lie } = await scene();
    expect(await lie(old)).toBe("rollback");
    expect(await lie({ gua: old.gua, revision: 9n })).toBe("rollback");
    expect(await lie({ gua: undefined })).toBe("rollback");
    expect(await lie({ gua: { content: Buffer.from("::2") } })).toBe("rollback");
  });

  test("another name's record, whether or not it is relabelled", async () => {
    const { name, identity, owner, lie } = await scene();
    const other = uniqueName();
    await owner.provision(other, identity, { inviteToken: INVITE });
    const record = await recordOf(other);
    expect(await lie(record)).toBe("wrong_name");
    expect(await lie({ displayName: other })).toBe("wrong_name");
    expect(await lie({ key: record.key })).toBe("forged");
    expect(await lie({ ...record, name, displayName: name })).toBe("forged");
  });

  test("altered content and malformed answers", async () => {
    const { current, lie, name, reader } = await scene();
    for (const changes of [
      { key: undefined },
      { scheme: 0 },
      { revision: 2n ** 60n },
      { key: { content: Buffer.alloc(32) } },
      { gua: { content: Buffer.from("x") } },
    ]) {
      expect(await lie(changes)).toBe("forged");
    }
    expect(await lie({ gua: { ...current.gua, content: Buffer.from("::2") } })).toBe("forged");
    await expect(reader.trust(name)).rejects.toThrow(/false proof/);
  });

  test("the same in get and batchGet", async () => {
    const { name, reader, instead, old } = await scene();
    const honest = await real.rpc.get({ name, file: File.GUA });
    const stale = { ...honest, content: old.gua.content, proof: old.gua.proof };
    instead.get = () => stale;
    instead.batchGet = () => ({
      results: [stale, honest].map((value) => ({ outcome: { case: "found", value } })),
    });
    await expect(reader.get(name, "gua")).rejects.toMatchObject({ problem: "rollback" });
    expect(await reader.batchGet(Array(3).fill({ name, file: "gua" }))).toMatchObject([
      { problem: "rollback" },
      { verified: true },
      { problem: "forged" },
    ]);
  });

  test("a name that was provisioned again, even with the same key", async () => {
    const { name, identity, owner, reader } = await scene();
    await owner.delete(name, "key", identity);
    await expect(reader.resolve(name)).rejects.toMatchObject({ reason: "name_not_found" });
    await owner.provision(name, identity, { inviteToken: INVITE });
    await expect(reader.resolve(name)).rejects.toMatchObject({
      reason: "not_verified",
      problem: "reregistered",
    });
    await reader.trust(name);
    expect((await reader.resolve(name)).revision).toBe(2);
  });

  test("a bare rotation, until it is undone", async () => {
    const { name, identity } = await real.provision();
    const [reader, latecomer] = [real.client(), real.client()];
    await reader.resolve(name);
    await rest(real.url).put(name, "key", Identity.generate().publicKey.key, identity);
    await expect(reader.resolve(name)).rejects.toMatchObject({ problem: "bare_rotation" });
    await latecomer.resolve(name);
    await real.client().undoRotation(name, identity);
    expect((await reader.resolve(name)).revision).toBe(3);
    await expect(latecomer.resolve(name)).rejects.toMatchObject({ problem: "bare_rotation" });
  });
});

describe("the server cannot", () => {
  test("keep the retired encryption key across a signed rotation", async () => {
    const { name, identity, owner, reader, lie } = await scene();
    const heir = Identity.generate();
    await owner.rotate(name, identity, heir);
    const content = concat(heir.publicKey.key, identity.keyFile.subarray(32));
    const changes = { ...(await recordOf(name)), revision: 9n, key: { content } };
    expect(await lie(changes)).toBe("encryption_key_swapped");
    await reader.get(name, "gua");
    expect(await lie(changes)).toBe("encryption_key_swapped");
  });

  test("have an edit sign its own bytes", async () => {
    const { name, identity, reader, current, lie } = await scene();
    await lie({ key: { ...current.key, content: identity.withEncryptionKey().keyFile } });
    await expect(
      reader.edit(name, "key", ({ content }) => content, identity),
    ).rejects.toMatchObject({ problem: "forged" });
  });

  test("reset a pin through the owner's own write", async () => {
    const { name, identity, reader, instead, lie } = await scene();
    const fake = {
      registrationId: Buffer.alloc(16),
      key: { content: identity.withEncryptionKey().keyFile },
      gua: undefined,
    };
    await lie(fake);
    instead.setLock = () => ({});
    await reader.lock(name, identity);
    expect(await lie({ ...fake, revision: 9n })).toBe("reregistered");
  });

  test.each([1n, 9n])(
    "replace a pin with a first answer that it held back, at revision %s",
    async (revision) => {
      const { name, identity, current } = await scene();
      const { instead, url } = await meddlingServer(real);
      const reader = new Densys({ server: url });
      instead.getRecord = async () => {
        instead.getRecord = undefined;
        await reader.trust(name, identity.publicKey.key);
        return {
          record: {
            ...current,
            $typeName: undefined,
            revision,
            gua: undefined,
            key: { content: Identity.generate().keyFile },
          },
        };
      };
      await expect(reader.resolve(name)).rejects.toBeInstanceOf(TrustError);
      expect(hex((await reader.resolve(name)).owner.key)).toBe(hex(identity.publicKey.key));
    },
  );
});

test("an honest answer that a newer one overtakes raises no alarm", async () => {
  const { name, identity, owner, reader, instead } = await scene();
  instead.getRecord = async (_request, honest) => {
    instead.getRecord = undefined;
    const answer = await honest();
    await owner.rotate(name, identity, Identity.generate());
    await reader.resolve(name);
    return answer;
  };
  expect([(await reader.resolve(name)).revision, (await reader.resolve(name)).revision]).toEqual([
    4, 5,
  ]);
});

test("a reader follows signed rotations, across schemes", async () => {
  const { name, identity, owner, reader } = await scene();
  const [second, third] = [Identity.generate("eddsa-blake2b"), Identity.generate()];
  await owner.rotate(name, identity, second);
  await owner.rotate(name, second, third);
  const { owner: now, files } = await reader.resolve(name);
  expect([hex(now.key), files.key.verified, files.gua.verified]).toEqual([
    hex(third.publicKey.key),
    true,
    false,
  ]);
});

test("a file without a proof is reported as not verified", async () => {
  const { name, identity, reader } = await scene();
  await rest(real.url).put(name, "gua", "::1\nbare", identity);
  await rest(real.url).put(name, "key", concat(identity.keyFile, "more"), identity);
  expect((await reader.resolve(name)).files).toMatchObject({
    key: { verified: false },
    gua: { verified: false },
  });
});
