import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import * as openpgp from "openpgp";
import { describe, expect, test } from "vitest";
import { revocationOf } from "../../src/client/claims/openpgp-key.js";
import {
  Densys,
  dropCertifications,
  File,
  PhonebookService,
  readOpenPgpKey,
} from "../../src/client/index.js";
import {
  armored,
  CERTIFIED,
  CERTIFIED_MINIMAL,
  framedPackets,
  withCertifications,
} from "../support/certified-key.js";
import { concat, fixture, hex } from "../support/files.js";
import { bareSign } from "../support/interfaces.js";
import { ALICE_KEY, pgpKey } from "../support/pgp.js";
import { meddlingServer } from "../support/proxy.js";
import { failureOf, useServer } from "../support/server.js";

const server = useServer();
const REVOKED = fixture("pki/lifecycle/12-revoke-key.gpg");
const UNREVOKED = fixture("pki/lifecycle/11-revoke-subkey.gpg");
const [, REVOCATION] = framedPackets(REVOKED);

describe("a large key", () => {
  test("loses other people's certifications, as it does in gpg's minimal export", () => {
    const flooded = withCertifications(CERTIFIED, 400_000);
    for (const file of [CERTIFIED, flooded, Buffer.from(armored(flooded))])
      expect(hex(dropCertifications(file))).toBe(hex(CERTIFIED_MINIMAL));
  });

  test.each(["lifecycle/12-revoke-key", "v6", "tail-text", "two-keys", "unsigned-extra-uid"])(
    "loses nothing else: %s",
    (name) => {
      const file = fixture(`pki/${name}.gpg`);
      expect(hex(dropCertifications(file))).toBe(hex(file));
    },
  );

  test.each([5000, 20_000, 300_000])(
    "of %i bytes is always told of export-minimal",
    async (size) => {
      const { identity, exported } = await pgpKey();
      const { name } = await server.provision(undefined, identity);
      const content = withCertifications(exported, size);
      const bareSignature = bareSign(identity, content).subarray(0, 64);
      const post = async (body) =>
        (await server.fetch(`/${name}/pki`, { method: "POST", body })).text();
      const refusal = async (promise) => (await failureOf(promise)).message;
      const options = { baseUrl: server.url, httpVersion: "1.1" };
      const rpc = createClient(PhonebookService, createConnectTransport(options));
      const grpcWeb = createClient(PhonebookService, createGrpcWebTransport(options));
      const put = { name, file: File.PKI, content };
      const signed = { ...put, authorization: { case: "bareSignature", value: bareSignature } };
      const boundSignature = {
        registrationId: new Uint8Array(16),
        revision: 2n,
        signature: bareSignature,
      };
      const bound = { ...put, authorization: { case: "boundSignature", value: boundSignature } };
      const answers = {
        binary: await post(content),
        armored: await post(armored(content)),
        signed: await post(concat(bareSignature, content)),
        rpc: await refusal(rpc.put(put)),
        rpcBare: await refusal(rpc.put(signed)),
        rpcBound: await refusal(rpc.put(bound)),
        grpcWeb: await refusal(grpcWeb.put(put)),
        library: await refusal(server.client().put(name, "pki", content, identity)),
      };
      for (const [way, answer] of Object.entries(answers))
        expect.soft(answer, way).toContain("--export-options export-minimal");
    },
  );
});

describe("a revocation", () => {
  test.each([
    [{ type: "ecc" }, {}],
    [{ type: "curve25519" }, {}],
    [{ type: "curve25519" }, { v6Keys: true }],
    [{ type: "curve25519" }, { v6Keys: true, preferredHashAlgorithm: openpgp.enums.hash.sha3_512 }],
  ])("by OpenPGP.js is verified: %j %j", async (kind, config) => {
    const made = { ...kind, userIDs: [{ name: "Test" }], format: "object", config };
    const { privateKey, publicKey } = await openpgp.generateKey(made);
    const revoked = await openpgp.revokeKey({ key: privateKey, format: "binary", config });
    expect(readOpenPgpKey(publicKey.write()).revoked).toBeUndefined();
    expect(readOpenPgpKey(revoked.publicKey).revoked).toBe(true);
  });

  test("counts for nothing once a bit of what it signs, or of the signature, is changed", () => {
    expect(hex(revocationOf(ALICE_KEY, UNREVOKED, REVOCATION))).toBe(hex(REVOCATION));
    const hashedEnd = 8 + REVOCATION.readUInt16BE(6);
    for (const [index, byte] of REVOCATION.entries()) {
      if (index >= hashedEnd && index < REVOCATION.length - 32) continue;
      const changed = Uint8Array.from(REVOCATION).fill(byte ^ 1, index, index + 1);
      expect(revocationOf(ALICE_KEY, UNREVOKED, changed), `byte ${index}`).toBeUndefined();
    }
  });

  test("is read inside or beside the file, and the server cannot make one up", async () => {
    const { instead, url } = await meddlingServer(server);
    const answer = async (name, content, pkiRevocation) => {
      instead.get = async ({ file }, honest) => ({
        ...(await honest()),
        ...(file === File.PKI && { content, pkiRevocation }),
      });
      instead.getRecord = async (_, honest) => {
        const { record } = await honest();
        return { record: { ...record, pki: { ...record.pki, content }, pkiRevocation } };
      };
      const reader = new Densys({ server: url });
      const found = await reader.get(name, "pki");
      expect((await reader.resolve(name)).files.pki).toEqual(found);
      return found.revoked;
    };
    const publish = async (body) => {
      const { name } = await server.provision(undefined, readOpenPgpKey(body).key);
      await server.fetch(`/${name}/pki`, { method: "POST", body });
      return name;
    };
    const { exported } = await pgpKey();
    const [alice, other, none] = [await publish(UNREVOKED), await publish(exported), Buffer.of()];
    expect(await answer(alice, REVOKED, none)).toBe(true);
    expect(await answer(alice, REVOKED, Buffer.from("junk"))).toBe(true);
    expect(await answer(alice, UNREVOKED, REVOCATION)).toBe(true);
    expect(await answer(alice, UNREVOKED, none)).toBeUndefined();
    expect(
      await answer(alice, UNREVOKED, concat(...framedPackets(UNREVOKED).slice(1))),
    ).toBeUndefined();
    expect(await answer(other, exported, REVOCATION)).toBeUndefined();
    expect(await answer(other, REVOKED, REVOCATION)).toBeUndefined();
  });

  test("is all that revokeOpenPgpKey sends", async () => {
    const { exported, secret } = await pgpKey();
    const offline = new Densys({ server: server.url, transport: {} });
    await expect(offline.revokeOpenPgpKey("any", exported)).rejects.toThrow(/no valid revocation/);
    await expect(offline.revokeOpenPgpKey("any", concat(REVOCATION, secret))).rejects.toThrow(
      /secret key/,
    );
  });
});
