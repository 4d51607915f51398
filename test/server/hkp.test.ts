import * as openpgp from "openpgp";
import { describe, expect, test } from "vitest";
import { readOpenPgpKey } from "../../src/client/index.js";
import { framePacket, walkPackets } from "../../src/protocol/pki/format/packets.js";
import { concat, fixture, hex, unhex } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { uniqueName, useServer } from "../support/server.js";

const server = useServer();
const lookup = (op, search) =>
  server.fetch(`/pks/lookup?${new URLSearchParams({ op, search, options: "mr" })}`);
const fetched = async (search) =>
  hex(readOpenPgpKey(Buffer.from(await (await lookup("get", search)).text())).content);

async function publish(name, file) {
  const { key, fingerprint } = readOpenPgpKey(file);
  await server.provision(name, key);
  expect((await rest(server.url).put(name, "pki", file)).status).toBe(202);
  return fingerprint;
}

test("the key comes without the bytes behind it, and a stranger's old copy never hides a revocation", async () => {
  const fingerprint = await publish("early copy", fixture("pki/tail-text.gpg"));
  expect(await fetched(`0x${fingerprint.toLowerCase()}`)).toBe(hex(fixture("pki/alice.gpg")));
  await publish("owner", fixture("pki/revoked.gpg"));
  await publish("late copy", fixture("pki/revocation-stripped.gpg"));
  const packetsOf = (bytes) => new Set(walkPackets(bytes).map(({ body }) => hex(body)));
  for (const id of [fingerprint, fingerprint.slice(-16)]) {
    expect(packetsOf(unhex(await fetched(`0x${id}`)))).toEqual(
      packetsOf(concat(fixture("pki/revoked.gpg"), fixture("pki/alice.gpg"))),
    );
  }
  expect(await (await lookup("index", "OWNER")).text()).toMatch(
    new RegExp(`^info:1:1\npub:${fingerprint}:22:255:\\d+:\\d*:r`),
  );
});

test("a version 6 key goes only to those who ask by its fingerprint", async () => {
  const fingerprint = await publish("six", fixture("pki/v6.gpg"));
  expect(await fetched(`0x${fingerprint}`)).toBe(hex(fixture("pki/v6.gpg")));
  for (const search of ["six", `0x${fingerprint.slice(0, 16)}`])
    expect((await lookup("get", search)).status).toBe(404);
});

test("user IDs stay inside their field, and a name cannot pose as a fingerprint", async () => {
  const name = `0x${"a".repeat(40)}`;
  await publish(name, (await pgpKey()).exported);
  expect((await lookup("get", name)).status).toBe(404);
  await publish(
    "tricky",
    concat((await pgpKey(undefined, [{ name: "é:%\npub:X" }])).exported, [0xb4, 3], "Eve"),
  );
  expect((await (await lookup("index", "tricky")).text()).split("\n").slice(2)).toEqual([
    expect.stringMatching(/^uid:%C3%A9%3A%25%0Apub%3AX:\d+::$/),
    "",
  ]);
});

test("nothing lists names", async () => {
  const searches = [
    ["index", "own"],
    ["index", "%"],
    ["index", "*"],
    ["get", "0x27DDA705"],
    ["index", ""],
    ["stats", "x"],
  ];
  expect(await Promise.all(searches.map(async (query) => (await lookup(...query)).status))).toEqual(
    [404, 404, 404, 404, 400, 400],
  );
});

test("a name is found in every form that clients send it", async () => {
  const names = ["dana+pgp@example.org", "dana pgp@example.org", "Dana Scully", "a+b c"];
  const fingerprints = [];
  for (const name of names) fingerprints.push(await publish(name, (await pgpKey()).exported));
  const [dana, , scully, mixed] = fingerprints;
  for (const [search, fingerprint] of [
    ["dana+pgp@example.org", dana],
    ["dana%20pgp@example.org", dana],
    ["Dana%2Bpgp%40Example.org", dana],
    ["%3Cdana%20pgp@example.org%3E", dana],
    ["=%3Cdana+pgp@example.org%3E", dana],
    ["Dana+S+%3Cdana%2Bpgp@example.org%3E", dana],
    ["Dana+Scully", scully],
    ["=Dana%20Scully", scully],
    ["a%20b%20c", mixed],
    [dana, dana],
    [dana.slice(-16).toLowerCase(), dana],
    [`0X${dana.match(/..../g).join("%20")}`, dana],
  ]) {
    const response = await server.fetch(`/pks/lookup?op=index&search=${search}`);
    expect(await response.text(), search).toContain(`pub:${fingerprint}:`);
  }
});

test("a user ID that the owner takes out of the only copy is not served", async () => {
  const { identity, fingerprint, exported } = await pgpKey(undefined, [
    { name: "A" },
    { name: "B" },
  ]);
  const name = uniqueName();
  await publish(name, exported);
  const [primary, a, aSignature, , , ...subkey] = walkPackets(exported);
  const pruned = [primary, a, aSignature, ...subkey].map(({ tag, body }) => framePacket(tag, body));
  await server.client().put(name, "pki", concat(...pruned), identity);
  expect((await (await lookup("index", `0x${fingerprint}`)).text()).match(/^uid:./gm)).toEqual([
    "uid:A",
  ]);
});

test("a key that is sent again in another framing is accepted, and the file stays", async () => {
  const { exported } = await pgpKey();
  const name = uniqueName();
  await publish(name, exported);
  const packets = walkPackets(exported).map(({ tag, body }) => framePacket(tag, body, true));
  const send = async (key) => {
    const keytext = openpgp.armor(openpgp.enums.armor.publicKey, key);
    const body = new URLSearchParams({ keytext });
    return (await server.fetch("/pks/add", { method: "POST", body })).status;
  };
  expect(await send(concat(...packets))).toBe(200);
  expect(await send(concat(...packets.slice(0, 3)))).toBe(409);
  expect(Buffer.from(await (await server.fetch(`/${name}/pki`)).arrayBuffer())).toEqual(exported);
});

describe("a subkey", () => {
  const generate = async (options) =>
    (await openpgp.generateKey({ userIDs: [{ name: "S" }], format: "object", ...options }))
      .privateKey;
  const owners = async (subkey) =>
    (await (await lookup("index", `0x${subkey.getFingerprint()}`)).text()).match(/(?<=^pub:)\w+/gm);

  /** A stranger's key that binds the subkey, with the owner's back-signature if there is one. */
  async function claim(subkey, keyFlags) {
    const key = await generate({ subkeys: [] });
    const binding = Object.assign(new openpgp.SignaturePacket(), {
      signatureType: openpgp.enums.signature.subkeyBinding,
      publicKeyAlgorithm: key.keyPacket.algorithm,
      hashAlgorithm: openpgp.enums.hash.sha512,
      keyFlags: [keyFlags],
      embeddedSignature: subkey.bindingSignatures[0].embeddedSignature,
    });
    const bind = subkey.keyPacket;
    await binding.sign(
      key.keyPacket,
      { key: key.keyPacket, bind },
      new Date(),
      false,
      openpgp.config,
    );
    const packets = [framePacket(14, bind.write()), framePacket(2, binding.write())];
    return publish(uniqueName(), concat(key.toPublic().write(), ...packets));
  }

  test("that encrypts leads to its owner too, after many earlier claims", async () => {
    const key = (await generate()).toPublic();
    const [subkey] = key.subkeys;
    for (let count = 0; count < 17; count++) await claim(subkey, 0x0c);
    await publish(uniqueName(), Buffer.from(key.write()));
    const found = await owners(subkey);
    expect(found).toHaveLength(16);
    expect(found).toContain(key.getFingerprint().toUpperCase());
  });

  test("that signs leads to its owner alone, whoever claims it first", async () => {
    const key = (await generate({ subkeys: [{ sign: true }] })).toPublic();
    const [subkey] = key.subkeys;
    await claim(subkey, 0x02);
    expect(await owners(subkey)).toBe(null);
    await claim(subkey, 0x0c);
    const owner = await publish(uniqueName(), Buffer.from(key.write()));
    await claim(subkey, 0x0c);
    expect(await owners(subkey)).toEqual([owner]);
  });

  test("that encrypts leads to every key that binds it", async () => {
    const key = (await generate()).toPublic();
    const stranger = await claim(key.subkeys[0], 0x0c);
    const owner = await publish(uniqueName(), Buffer.from(key.write()));
    expect(await owners(key.subkeys[0])).toEqual([stranger, owner]);
  });
});

test("an upload of several keys updates those that a name holds, and is told of the others", async () => {
  const [held, unknown, name] = [await pgpKey(), await pgpKey(), uniqueName()];
  const send = (...keys) =>
    server.fetch("/pks/add", {
      method: "POST",
      body: new URLSearchParams({
        keytext: openpgp.armor(openpgp.enums.armor.publicKey, concat(...keys)),
      }),
    });
  await publish(name, held.exported);
  const newer = await held.exportAt(new Date());
  const response = await send(unknown.exported, newer);
  expect([response.status, await response.text()]).toEqual([
    404,
    expect.stringMatching(
      `${unknown.fingerprint}: no name.*provision.*${held.fingerprint}: accepted`,
    ),
  ]);
  expect((await rest(server.url).get(name, "pki")).content).toEqual(newer);
  for (const [keys, status] of [
    [[newer], 200],
    [[held.exported], 409],
    [[held.secret], 400],
    [[Buffer.from("no key")], 400],
    [Array(21).fill(newer), 413],
  ]) {
    expect((await send(...keys)).status).toBe(status);
  }
  expect((await server.fetch("/pks/add")).status).toBe(405);
});
