import { randomBytes } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { concat, fixture, jsonFixture, unhex } from "../support/files.js";
import { bareSign, INTERFACES } from "../support/interfaces.js";
import { ALICE_KEY, pgpKey } from "../support/pgp.js";
import { uniqueName, useServer } from "../support/server.js";

const server = useServer();

describe.each(Object.keys(INTERFACES))("over %s", (via) => {
  let api;
  beforeAll(() => {
    api = INTERFACES[via](server.url);
  });

  const rowOf = (name) =>
    server.select((sql) => sql`select * from names where name = ${name}`.values());
  const accepted = async (request) => expect(await request).toMatchObject({ status: 202 });
  const holds = async (name, file, content) =>
    expect(await api.get(name, file)).toMatchObject({ status: 200, content: Buffer.from(content) });
  /** A refusal names its cause on one line and changes nothing. */
  async function refused(name, status, message, request) {
    const before = [...(await rowOf(name))];
    const answer = await request();
    expect(answer).toMatchObject({ status, message: expect.stringMatching(message) });
    expect(answer.message).not.toContain("\n");
    expect([...(await rowOf(name))]).toEqual(before);
  }

  test("a new name has its 32-byte key file and nothing else", async () => {
    const { name, key } = await server.provision();
    await holds(name, "key", key);
    await refused(name, 404, /has no pki file/, () => api.get(name, "pki"));
    await refused(name, 404, /has no gua file/, () => api.get(name, "gua"));
    await refused(name, 404, /no name "nobody"/, () => api.get("nobody", "key"));
    await refused(name, 400, /control character U\+000A/, () => api.get("a\nb", "key"));
  });

  test.each([
    "funштraße",
    "a/b",
    "100% +1 ?#&",
    "bob@example.org",
    "🦊 fox",
    "שלום",
    "'; drop table names; --",
    '{"a",\\b}',
  ])("%s is a name, in any letter case", async (stem) => {
    const { name, identity, key } = await server.provision(`${stem} ${via}`);
    await accepted(api.put(name.toUpperCase(), "key", concat(key, "more"), identity));
    await holds(name.normalize("NFD"), "key", concat(key, "more"));
  });

  test.each(["ed25519", "eddsa-blake2b"])(
    "an %s name takes its own key's signatures only",
    async (scheme) => {
      const { name, identity, key } = await server.provision(
        uniqueName(),
        Identity.generate(scheme),
      );
      const content = concat(key, "second key");
      const otherScheme = new Identity({
        seed: identity.seed,
        scheme: scheme === "ed25519" ? "eddsa-blake2b" : "ed25519",
      });
      for (const signer of [Identity.generate(scheme), otherScheme, bareSign(identity, key)]) {
        await refused(name, 403, /signature does not match/, () =>
          api.put(name, "key", content, signer),
        );
      }
      await accepted(api.put(name, "key", content, identity));
      await holds(name, "key", content);
    },
  );

  test("a file holds 4096 bytes, and a key file at least 32", async () => {
    const { name, identity, key } = await server.provision();
    const full = concat(key, randomBytes(4064));
    await accepted(api.put(name, "key", full, identity));
    await holds(name, "key", full);
    await refused(name, 413, /4096/, () => api.put(name, "key", concat(full, "x"), identity));
    await refused(name, 400, /31 bytes/, () => api.put(name, "key", key.subarray(1), identity));
    await refused(name, 400, /signature/, () => api.put(name, "key", key));
    await refused(name, 404, /no name/, () => api.put("nobody", "key", key, identity));
  });

  test("gua is stored as sent, if it is the request's own address", async () => {
    const { name, identity } = await server.provision();
    const content = concat("0:0::0.0.0.1\n", [0, 255]);
    await accepted(api.put(name, "gua", content, identity));
    await holds(name, "gua", content);
    await refused(name, 403, /2001:db8::1, but the request came from ::1/, () =>
      api.put(name, "gua", "2001:db8::1", identity),
    );
    await refused(name, 400, /carriage return/, () => api.put(name, "gua", "::1\r\n", identity));
    const overIpv4 = INTERFACES[via](`http://127.0.0.1:${server.port}`);
    await refused(name, 403, /connected over IPv4/, () =>
      overIpv4.put(name, "gua", "::ffff:127.0.0.1", identity),
    );
    await accepted(overIpv4.delete(name, "gua", content, identity));
  });

  test("a delete signs the current content, and deleting key deletes the name", async () => {
    const { name, identity, key } = await server.provision();
    await refused(name, 404, /no gua file/, () => api.delete(name, "gua", "::1", identity));
    await accepted(api.put(name, "gua", "::1\nnew", identity));
    await refused(name, 409, /not the stored gua/, () =>
      api.delete(name, "gua", "::1\nold", identity),
    );
    await refused(name, 403, /signature/, () => api.delete(name, "key", key, Identity.generate()));
    await accepted(api.delete(name, "key", key, identity));
    await refused(name, 404, /no name/, () => api.get(name, "gua"));
    await server.provision(name);
    await refused(name, 404, /no gua file/, () => api.get(name, "gua"));
  });

  test("a bare rotation ends the old key at once, keeps gua, and says that it can be undone", async () => {
    const { name, identity, key } = await server.provision();
    const heir = Identity.generate();
    await accepted(api.put(name, "gua", "::1", identity));
    await refused(name, 409, /no valid key.*bound rotation/, () =>
      api.put(name, "key", Buffer.alloc(32), identity),
    );
    expect(await api.put(name, "key", heir.keyFile, identity)).toMatchObject({
      status: 202,
      message: expect.stringMatching(/undo.*30 days/),
    });
    await refused(name, 403, /signature/, () => api.put(name, "key", key, identity));
    await holds(name, "gua", "::1");
    await accepted(api.put(name, "gua", "::1\nheir", heir));
  });

  test("a key that has had a pki file or made a bound write refuses a bare rotation", async () => {
    const { identity, exported } = await pgpKey();
    const [withPki, withBound] = [
      await server.provision(uniqueName(), identity),
      await server.provision(uniqueName(), identity),
    ];
    await accepted(api.put(withPki.name, "pki", exported));
    await accepted(api.delete(withPki.name, "pki", exported, identity));
    await server.client().put(withBound.name, "gua", "::1", identity);
    for (const { name } of [withPki, withBound]) {
      await refused(name, 409, /has had a pki file.*bound rotation/, () =>
        api.put(name, "key", Identity.generate().keyFile, identity),
      );
    }
  });

  test.each(jsonFixture("lifted-signatures.json"))(
    "a signature lifted from $from cannot replace the key",
    async (row) => {
      const { name } = await server.provision(uniqueName(), unhex(row.publicKey));
      const file = { "alice.gpg": "pki/alice.gpg", "v6.gpg": "pki/v6.gpg" }[row.from];
      // The other key's export is not among the fixtures, so its name gets the mark directly.
      if (file) await accepted(api.put(name, "pki", fixture(file)));
      else
        await server.sql(
          (sql) => sql`update names set refuses_bare_rotation = true where name = ${name}`,
        );
      const body = unhex(row.body);
      await refused(name, 409, /has had a pki file/, () =>
        api.put(name, "key", body.subarray(64), body.subarray(0, 64)),
      );
    },
  );

  test("an unsigned pki upload may be armoured, and replaces only an older export", async () => {
    const { name } = await server.provision(uniqueName(), ALICE_KEY);
    await refused(name, 400, /owner key is 071e.*densys rotate/, () =>
      api.put(name, "pki", fixture("pki/v6.gpg")),
    );
    await accepted(api.put(name, "pki", fixture("pki/armor-crlf.asc")));
    await accepted(api.put(name, "pki", fixture("pki/alice.gpg")));
    await holds(name, "pki", fixture("pki/alice.gpg"));
    expect((await server.rpc.getRecord({ name })).record.revision).toBe(2n);
    await refused(name, 409, /send it signed/, () =>
      api.put(name, "pki", fixture("pki/tail-text.gpg")),
    );
    await refused(name, 413, /4097/, () =>
      api.put(name, "pki", concat(fixture("pki/alice.gpg"), Buffer.alloc(3241))),
    );
    await accepted(api.put(name, "pki", fixture("pki/revoked.gpg")));
    await holds(name, "pki", fixture("pki/revoked.gpg"));
  });

  test("a signed pki upload replaces anything, and old exports cannot come back after it", async () => {
    const { identity, exported, exportAt } = await pgpKey();
    const { name } = await server.provision(uniqueName(), identity);
    const [newer, future] = [
      await exportAt(new Date(Date.now() - 60_000)),
      await exportAt(new Date(Date.now() + 60_000)),
    ];
    await accepted(api.put(name, "pki", newer));
    await refused(name, 403, /signature does not match/, () =>
      api.put(name, "pki", exported, Identity.generate()),
    );
    await accepted(api.put(name, "pki", concat(exported, "tail"), identity));
    await holds(name, "pki", concat(exported, "tail"));
    await refused(name, 409, /later than the owner's last signed change/, () =>
      api.put(name, "pki", newer),
    );
    await accepted(api.put(name, "pki", future));
    await accepted(api.delete(name, "pki", future, identity));
    await refused(name, 409, /send it signed/, () => api.put(name, "pki", future));
  });

  test("a locked name refuses bare and unsigned writes", async () => {
    const { identity, exported } = await pgpKey();
    const { name, key } = await server.provision(uniqueName(), identity);
    await server.client().lock(name, identity);
    await refused(name, 403, /locked/, () => api.put(name, "gua", "::1", identity));
    await refused(name, 403, /locked/, () => api.put(name, "pki", exported));
    await refused(name, 403, /locked/, () => api.delete(name, "key", key, identity));
    await server.client().unlock(name, identity);
    await accepted(api.put(name, "pki", exported));
  });

  test("a bare signature is never stored", async () => {
    const { name, identity } = await server.provision();
    await accepted(api.put(name, "gua", "::1", identity));
    const [{ row }] = await server.sql(
      (sql) => sql`select names::text as row from names where name = ${name}`,
    );
    expect(row).toContain(Buffer.from("::1").toString("hex"));
    expect(row).not.toContain(Buffer.from(bareSign(identity, "::1")).toString("hex"));
  });
});
