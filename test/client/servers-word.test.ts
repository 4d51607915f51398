import { mkdtempSync, readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { pinFiles } from "../../src/cli/home/pin-files.js";
import { Densys, Identity } from "../../src/client/index.js";
import { updateStored } from "../../src/client/state/stores.js";
import { keyFingerprint, readFingerprint } from "../../src/protocol/signing/fingerprint.js";
import { concat, hex, text } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { person } from "../support/processes.js";
import { meddlingServer } from "../support/proxy.js";
import { failureOf, INVITE, uniqueName, useServer } from "../support/server.js";
import { sceneAt } from "./scene.js";

const real = useServer();
const SWAPPED = { problem: "encryption_key_swapped" };
const planted = (identity) => ({
  revision: 9n,
  key: { content: identity.withEncryptionKey().keyFile },
});

test("a fingerprint covers the scheme and both keys, and forgives its spelling", () => {
  const keys = Uint8Array.from({ length: 64 }, (_, index) => index);
  const fingerprint = keyFingerprint("ed25519", keys);
  expect(fingerprint).toBe("1yxt9-42dmy-wfagx-k21p1-gvdvq-s66sd");
  expect(keyFingerprint("ed25519", concat(keys, "free bytes"))).toBe(fingerprint);
  const others = [keys.subarray(0, 32), keys.with(0, 9), keys.with(63, 9)];
  expect(others.map((other) => keyFingerprint("ed25519", other))).not.toContain(fingerprint);
  expect(keyFingerprint("eddsa-blake2b", keys)).not.toBe(fingerprint);
  const typed = fingerprint.toUpperCase().replaceAll("-", " ").replaceAll("0", "O");
  expect([typed, fingerprint.slice(0, -1)].map(readFingerprint)).toEqual([fingerprint, undefined]);
});

describe("an encryption key without a proof", () => {
  test("is accepted by its fingerprint alone", async () => {
    const { name, identity, client, say } = await sceneAt(real);
    const { fingerprint } = await client.resolve(name);
    await say(planted(identity));
    const error = await failureOf(client.resolve(name));
    await expect(client.trust(name, error.offeredKey)).rejects.toMatchObject(SWAPPED);
    await expect(client.trust(name)).rejects.toMatchObject(SWAPPED);
    await expect(client.trust(name, { fingerprint })).rejects.toThrow(/not the expected/);
    await client.trust(name, { fingerprint: error.offeredFingerprint });
    expect((await client.resolve(name)).fingerprint).toBe(error.offeredFingerprint);
  });

  test("and so is a retired one with its old proof", async () => {
    const { name, identity, owner, client, say, record } = await sceneAt(real);
    const old = await record();
    await owner.put(name, "key", identity.withEncryptionKey().keyFile, identity);
    await client.resolve(name);
    await say(old);
    await expect(client.trust(name, identity.publicKey.key)).rejects.toMatchObject(SWAPPED);
  });

  test.each([
    ["get", (client, name) => client.get(name, "gua")],
    ["batchGet", (client, name) => client.batchGet([{ name, file: "gua" }])],
    ["the owner's write", (client, name, identity) => client.lock(name, identity)],
  ])("is refused after a first %s", async (_, first) => {
    const { name, identity, owner, client, say } = await sceneAt(real);
    await owner.put(name, "gua", "::1", identity);
    await first(client, name, identity);
    await say(planted(identity));
    await expect(client.resolve(name)).rejects.toMatchObject(SWAPPED);
  });

  test.each([
    ["an identity", (identity) => identity],
    ["a public key", (identity) => identity.publicKey],
  ])("cannot be planted while %s is provisioned", async (_, ownerOf) => {
    const { client, instead } = await sceneAt(real);
    const [name, identity] = [uniqueName(), Identity.generate()];
    instead.getRecord = async (_request, honest) => ({
      record: { ...(await honest()).record, ...planted(identity), $typeName: undefined },
    });
    await expect(
      client.provision(name, ownerOf(identity), { inviteToken: INVITE }),
    ).rejects.toMatchObject(SWAPPED);
    await expect(client.resolve(name)).rejects.toMatchObject(SWAPPED);
  });

  test("cannot be planted by an undo", async () => {
    const { client, instead } = await sceneAt(real);
    const { name, identity } = await real.provision();
    await rest(real.url).put(name, "key", Identity.generate().keyFile, identity);
    await client.resolve(name);
    instead.undoRotation = async (_request, honest) => {
      const answer = await honest();
      const { record } = await real.rpc.getRecord({ name });
      instead.getRecord = () => ({
        record: { ...record, ...planted(identity), $typeName: undefined },
      });
      return answer;
    };
    await client.undoRotation(name, identity);
    await expect(client.resolve(name)).rejects.toMatchObject(SWAPPED);
  });
});

describe("an owner does not sign", () => {
  const keep = (stored) => stored.content;

  test("an edit of a record that has another key", async () => {
    const { name, client, owner, identity, instead } = await sceneAt(real);
    await owner.put(name, "gua", "::1\nproven by someone else", identity);
    const sent = [];
    instead.put = (request) => sent.push(request) && {};
    await expect(client.edit(name, "gua", keep, Identity.generate())).rejects.toMatchObject({
      reason: "bad_signature",
    });
    expect(sent).toEqual([]);
  });

  test("unproven content, unless the edit looks at that", async () => {
    const { name, client, identity } = await sceneAt(real);
    await rest(real.url).put(name, "gua", "::1\nbare", identity);
    await expect(client.edit(name, "gua", keep, identity)).rejects.toThrow(/no proof/);
    await client.edit(name, "gua", ({ verified }) => `::1\n${verified}`, identity);
    expect(text((await client.get(name, "gua")).content)).toBe("::1\nfalse");
  });

  test("with a retired key, or hand the name back to one", async () => {
    const { name, client, identity, record, say } = await sceneAt(real);
    const [old, heir] = [await record(), Identity.generate()];
    await client.rotate(name, identity, heir);
    expect(await client.ownerAmong(name, [heir, identity])).toBe(heir);
    await say({ ...old, revision: 9n });
    await expect(client.ownerAmong(name, [heir, identity])).rejects.toMatchObject({
      problem: "key_swapped",
    });
    await expect(client.undoRotation(name, identity)).rejects.toThrow(/pinned key/);
  });

  test("an unproven text in announce, but keeps their own across a rotation", async () => {
    const [name, { url, instead }] = [uniqueName(), await meddlingServer(real)];
    const densys = person({ url }, { env: { DENSYS_INVITE_TOKEN: INVITE } });
    await densys(["provision", name]);
    await densys(["put", name, "gua"], "::1\nmine");
    await densys(["rotate", name]);
    await densys(["announce", name]);
    expect(text((await real.client().get(name, "gua")).content)).toBe("::1\nmine");

    const { record } = await real.rpc.getRecord({ name });
    const gua = { content: Buffer.from("::1\nplanted") };
    instead.getRecord = () => ({ record: { ...record, revision: 9n, gua, $typeName: undefined } });
    const signed = [];
    instead.put = ({ content }) => signed.push(text(content)) && {};
    const { stderr } = await densys(["announce", name]);
    expect(signed).toEqual(["::1"]);
    expect(readFileSync(/ gua (\S+)$/m.exec(stderr)[1], "utf8")).toBe("::1\nplanted");
  });
});

test("the command's advice names the keys that it would accept", async () => {
  const { name, identity, url, say } = await sceneAt(real);
  const densys = person({ url });
  expect((await densys(["resolve", name])).stdout).toContain(
    keyFingerprint("ed25519", identity.keyFile),
  );
  const lie = planted(identity);
  await say(lie);
  const refusal = await densys.try(["trust", name, "--key", hex(identity.publicKey.key)]);
  const offered = keyFingerprint("ed25519", lie.key.content);
  expect(refusal).toMatchObject({
    code: 4,
    stderr: expect.stringContaining(`trust --fingerprint ${offered} `),
  });
  expect((await densys.json(["trust", name, "--fingerprint", offered])).fingerprint).toBe(offered);
});

describe("pins that are updated side by side", () => {
  test("never go back, in a store without a lock", async () => {
    const { name, identity, owner, client, pins, url, instead } = await sceneAt(real);
    await client.resolve(name);
    const heir = Identity.generate();
    await owner.rotate(name, identity, heir);
    instead.getKeyHistory = async (_request, honest) => {
      instead.getKeyHistory = undefined;
      await owner.lock(name, heir);
      await new Densys({ server: url, pins }).resolve(name);
      return honest();
    };
    expect([(await client.resolve(name)).revision, pins.get(name).revision]).toEqual([3, 4]);
  });

  test("wait for a lock that is held on the pin files", async () => {
    const home = mkdtempSync(join(tmpdir(), "densys-pins-"));
    const pin = { registrationId: "00", scheme: "ed25519", key: "0".repeat(64), files: {} };
    const [ours, theirs] = [pinFiles(home), pinFiles(home)];
    let update;
    await theirs.lock("a", async () => {
      update = updateStored(ours, "a", (old) => ({ ...pin, revision: (old?.revision ?? 0) + 1 }));
      await sleep(200);
      await theirs.set("a", { ...pin, revision: 7 });
    });
    await update;
    expect((await ours.get("a")).revision).toBe(8);
  });
});
