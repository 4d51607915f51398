import { describe, expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { NO_BYTES } from "../../src/protocol/base/bytes.js";
import { WIRE_RECOVERY_OPERATIONS } from "../../src/protocol/records/wire.js";
import { encodeRecoveryStatement } from "../../src/protocol/signing/recovery-statement.js";
import { hex } from "../support/files.js";
import { bareSign } from "../support/interfaces.js";
import { person } from "../support/processes.js";
import { earlierRelease } from "../support/release.js";
import { useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";
import { sceneAt } from "./scene.js";

const real = useServer();
const keyOf = (identity) => identity.publicKey.key;
const SWAPPED = { problem: "recovery_key_swapped" };

/** The server's recovery history is the test's to write, with true signatures by any keys. */
async function scene() {
  const base = await sceneAt(real);
  const { name, instead, record, say } = base;
  const changes = [];
  instead.getRecoveryHistory = ({ afterCounter }) => ({
    changes: changes.slice(Number(afterCounter)),
  });
  let said = {};
  /** Adds a change that `signer` signed, and which brings in `newcomer`. */
  async function change(operation, signer, newcomer) {
    const now = { ...(await record()), ...said };
    const isRecovery = operation === "recover";
    const content = newcomer ? (isRecovery ? newcomer.keyFile : keyOf(newcomer)) : NO_BYTES;
    const counter = changes.length + 1;
    const statement = encodeRecoveryStatement(now, {
      operation,
      content,
      scheme: "ed25519",
      counter,
    });
    const revision = now.revision + (isRecovery ? 1n : 0n);
    changes.push({
      operation: WIRE_RECOVERY_OPERATIONS[operation],
      counter: BigInt(counter),
      revision,
      ownerKey: operation === "set" ? keyOf(signer) : now.key.content.subarray(0, 32),
      ownerScheme: 1,
      content,
      scheme: 1,
      signature: bareSign(signer, statement),
      newKeySignature: newcomer && bareSign(newcomer, statement),
    });
    const effect = isRecovery
      ? { revision, key: { content }, gua: undefined }
      : { recoveryKey: content };
    said = { ...said, ...effect, recoveryCounter: BigInt(counter) };
    await say(said);
  }
  const sayAlso = (more = {}) => say({ ...said, ...more });
  const [paper, thief, heir] = [1, 2, 3].map(() => Identity.generate());
  const ownerKey = async () => hex((await base.client.resolve(name)).owner.key);
  return { ...base, change, sayAlso, paper, thief, heir, ownerKey };
}

describe("a client follows a recovery", () => {
  test("after following the thief to any revision, and then refuses the thief", async () => {
    const { name, identity, owner, client, change, sayAlso, say, paper, thief, heir, ownerKey } =
      await scene();
    await client.resolve(name);
    await change("set", identity, paper);
    await owner.rotate(name, identity, thief);
    await sayAlso({ revision: 10n ** 9n });
    expect(await ownerKey()).toBe(hex(keyOf(thief)));
    await change("recover", paper, heir);
    expect(await ownerKey()).toBe(hex(keyOf(heir)));
    for (const recoveryCounter of [0n, 1n, 2n, 3n]) {
      const recoveryKey = recoveryCounter ? keyOf(paper) : NO_BYTES;
      await say({ revision: 10n ** 10n, recoveryKey, recoveryCounter });
      await expect(client.resolve(name)).rejects.toMatchObject({ reason: "not_verified" });
    }
  });

  test("from a pin made before rotations and changes of the recovery key", async () => {
    const { name, identity, owner, client, change, paper, thief, heir, ownerKey, url } =
      await scene();
    const densys = person({ url });
    await Promise.all([client.resolve(name), densys(["resolve", name])]);
    const [second, next, last] = [1, 2, 3].map(() => Identity.generate());
    await owner.rotate(name, identity, second);
    await change("set", second, paper);
    await change("remove", paper);
    await change("set", second, next);
    await change("replace", next, last);
    await owner.rotate(name, second, thief);
    await change("recover", last, heir);
    expect(await ownerKey()).toBe(hex(keyOf(heir)));
    expect((await densys.json(["resolve", name])).recovery).toEqual({
      key: hex(keyOf(last)),
      pinned: true,
    });
    const { changes } = await densys.json(["history", name]);
    expect(changes.map(({ kind, verified }) => verified && kind)).toEqual([
      "bound",
      "recovery_key_set",
      "recovery_key_removed",
      "recovery_key_set",
      "recovery_key_replaced",
      "bound",
      "recovery",
    ]);
  });

  test("from a pin that is later than the key but knows nothing of it", async () => {
    const { name, identity, owner, client, pins, change, sayAlso, paper, heir, ownerKey } =
      await scene();
    await change("set", identity, paper);
    await owner.lock(name, identity);
    await sayAlso();
    await client.resolve(name);
    delete pins.get(name).recovery;
    await change("recover", paper, heir);
    expect(await ownerKey()).toBe(hex(keyOf(heir)));
  });

  test("when its first look was at the thief", async () => {
    const { name, identity, owner, change, sayAlso, paper, thief, heir, ownerKey } = await scene();
    await change("set", identity, paper);
    await owner.rotate(name, identity, thief);
    await sayAlso();
    expect(await ownerKey()).toBe(hex(keyOf(thief)));
    await change("recover", paper, heir);
    expect(await ownerKey()).toBe(hex(keyOf(heir)));
  });
});

describe("the server cannot", () => {
  test.each(["its own", "a rotated-away"])("bring in a recovery key with %s key", async (whose) => {
    const { name, identity, owner, client, change, paper, thief, heir } = await scene();
    await owner.rotate(name, identity, heir);
    await client.resolve(name);
    await change("set", whose === "its own" ? thief : identity, paper);
    expect((await client.resolve(name)).recovery.pinned).toBe(false);
    await change("recover", paper, thief);
    await expect(client.resolve(name)).rejects.toMatchObject({ problem: "key_swapped" });
  });

  test.each([
    [
      "a confirmed fingerprint",
      async ({ client, name }) => client.trust(name, (await client.resolve(name)).fingerprint),
    ],
    ["the owner's first look", ({ client, name, identity }) => client.resolveOwn(name, identity)],
  ])("slip a recovery key in beside %s", async (_, look) => {
    const parts = await scene();
    const { name, client, change, paper, thief } = parts;
    await change("set", thief, paper);
    expect((await look(parts)).recovery.pinned).toBe(false);
    await change("recover", paper, thief);
    await expect(client.resolve(name)).rejects.toMatchObject({ problem: "key_swapped" });
  });

  test("strip or replace a pinned recovery key, unless the user names the new one", async () => {
    const { name, identity, client, change, say, paper, thief } = await scene();
    await client.resolve(name);
    await change("set", identity, paper);
    const { fingerprint } = await client.resolve(name);
    await say();
    expect((await client.resolve(name)).recovery).toEqual({ key: keyOf(paper), pinned: true });
    await say({ recoveryCounter: 1n });
    await expect(client.resolve(name)).rejects.toMatchObject(SWAPPED);
    await change("replace", identity, thief);
    await expect(client.resolve(name)).rejects.toMatchObject(SWAPPED);
    await expect(client.trust(name, { fingerprint })).rejects.toMatchObject(SWAPPED);
    const { recovery } = await client.trust(name, { fingerprint, recoveryKey: keyOf(thief) });
    expect(recovery).toEqual({ key: keyOf(thief), pinned: true });
  });
});

describeWith(["release"], "pins shared with 0.1", { tags: "slow" }, () => {
  test("work for both, and follow a recovery", async () => {
    const { name, identity, owner, client, pins, url, change, sayAlso, paper, heir, ownerKey } =
      await scene();
    const earlier = new (await earlierRelease("0.1")).library.Densys({ server: url, pins });
    await change("set", identity, paper);
    await client.resolveOwn(name, identity);
    await owner.lock(name, identity);
    await sayAlso();
    expect((await earlier.resolve(name)).locked).toBe(true);
    await change("recover", paper, heir);
    await expect(earlier.resolve(name)).rejects.toMatchObject({ problem: "key_swapped" });
    expect(await ownerKey()).toBe(hex(keyOf(heir)));
  });
});
