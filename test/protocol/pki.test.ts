import { readdirSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { publicKeyOf } from "../../src/protocol/base/eddsa.js";
import { keyBytesOf, layoutOf } from "../../src/protocol/pki/format/layout.js";
import { walkPackets } from "../../src/protocol/pki/format/packets.js";
import { checkPkiUpload } from "../../src/protocol/pki/upload.js";
import { concat, fixture, hex, repoPath, unhex, utf16 } from "../support/files.js";
import { ALICE_KEY, pgpKey, V6_KEY } from "../support/pgp.js";

const pki = (name) => fixture(`pki/${name.includes(".") ? name : `${name}.gpg`}`);
const alice = pki("alice");
const lifecycle = readdirSync(repoPath("test/fixtures/pki/lifecycle"))
  .sort()
  .map((name) => `lifecycle/${name}`);

const upload = (content, more) =>
  checkPkiUpload({
    content,
    ownerKey: ALICE_KEY,
    signed: false,
    stored: null,
    signedAt: null,
    ...more,
  });
/** The stored bytes in hex, or the reason for refusing. */
const outcome = (...input) =>
  upload(...input).then(
    ({ content }) => hex(content),
    (error) => error.reason ?? error,
  );

describe("the fixtures' verdicts", () => {
  test.each(["alice", "armor.asc", "armor-crlf.asc", "armor-text-around.asc"])(
    "%s is stored as alice.gpg",
    async (name) => {
      expect(await outcome(pki(name))).toBe(hex(alice));
      expect(await outcome(pki(name), { stored: alice })).toBe(hex(alice));
    },
  );

  test.each([
    ...["tail-text", "tail-newline", "tail-nul", "tail-truncated-packet"],
    ...["third-party-cert", "foreign-subkey", "unsigned-extra-uid", "subkey-stripped"],
  ])("%s is stored whole, but does not replace alice.gpg", async (name) => {
    expect(await outcome(pki(name))).toBe(hex(pki(name)));
    expect(await outcome(pki(name), { stored: alice })).toBe("pki_not_newer");
  });

  test("a revocation can be published, and not stripped again", async () => {
    for (const name of ["revoked", "revocation-stripped"])
      expect(await outcome(pki(name))).toBe(hex(pki(name)));
    expect(await outcome(pki("revoked"), { stored: pki(lifecycle[11]) })).toBe(hex(pki("revoked")));
    await expect(
      upload(pki("revocation-stripped"), { stored: pki(lifecycle[12]) }),
    ).rejects.toThrow(/drops a revocation.*send it signed/);
  });

  test.each([
    ["two-keys", /second primary key/],
    ["compressed", /does not start with/],
    ["rsa-primary", /not Ed25519/],
    ["uid-sig-stripped", /no user ID validly self-signed/],
    ["forged-selfsig", /no user ID validly self-signed/],
  ])("%s is refused", async (name, message) => {
    for (const stored of [null, alice])
      await expect(upload(pki(name), { stored })).rejects.toThrow(message);
  });

  test.each([
    ["v6", hex(V6_KEY), true],
    ["v6-no-uid", hex(V6_KEY), false],
    ["expired", "e7835a6263694bd39e6b4e14da6085d39578d2fdaf81a44afae6078413852be2", true],
    ["sha1", "31d1b0573affb34fb163175d97a1bcd17730cf113694e4166293023c5014062a", false],
    [
      "leading-zero-seed",
      hex(
        publicKeyOf(
          "ed25519",
          unhex("002fb2c6df0c290483ee851edb6e9f08e2592111aa66efe5400644726763631f"),
        ),
      ),
      true,
    ],
    ["alice", hex(V6_KEY), false],
  ])("%s under key %s: %s", async (name, key, accepted) => {
    expect(await outcome(pki(name), { ownerKey: unhex(key) })).toBe(
      accepted ? hex(pki(name)) : "invalid_content",
    );
  });

  test.each(lifecycle.slice(0, 13))(
    "%s replaces every earlier export and no later one",
    async (name) => {
      for (const other of lifecycle.slice(0, 13)) {
        expect(await outcome(pki(name), { stored: pki(other) }), other).toBe(
          name >= other ? hex(pki(name)) : "pki_not_newer",
        );
      }
    },
  );

  test("dropping a subkey needs a signed upload", async () => {
    const [stored, pruned] = [pki(lifecycle[12]), pki(lifecycle[13])];
    expect(await outcome(pruned, { stored })).toBe("pki_not_newer");
    expect(await outcome(pruned, { stored, signed: true })).toBe(hex(pruned));
  });
});

test("each export of the lifecycle outranks those before it and its pruned copy", async () => {
  const ranks = await Promise.all(lifecycle.map(async (name) => (await upload(pki(name))).rank));
  expect(ranks.slice(0, 13)).toEqual([...new Set(ranks.slice(0, 13))].sort((a, b) => a - b));
  expect(ranks[13]).toBeLessThan(ranks[12]);
});

test("armour gives the same bytes however it was saved", async () => {
  const armor = pki("armor.asc").toString();
  for (const file of [
    `\ufeff${armor}`,
    utf16(armor),
    armor.replaceAll("\n", "\r"),
    armor.replaceAll("\n", " \n  "),
    armor.replace(/\n=.*/, ""),
  ]) {
    expect(await outcome(Buffer.from(file))).toBe(hex(alice));
  }
  await expect(upload(Buffer.from(armor.slice(0, 500)))).rejects.toThrow(/cut off/);
  await expect(upload(Buffer.from(armor + armor))).rejects.toThrow(/second primary key/);
  await expect(upload(Buffer.from(armor), { signed: true })).rejects.toThrow(/binary/);
});

test("a secret key is refused wherever it stands, signed or not", async () => {
  const { secret, armoredSecret } = await pgpKey();
  const files = [
    secret,
    concat(alice, secret),
    concat(alice, "\nnote\n", secret),
    concat(alice, secret.subarray(0, 80)),
    concat(alice, armoredSecret),
    concat(pki("armor.asc"), armoredSecret),
  ];
  for (const file of files) {
    for (const signed of [false, true])
      await expect(upload(file, { signed })).rejects.toThrow(/secret key/);
  }
});

test("only a signed upload may have a second key or a compressed packet behind the first", async () => {
  for (const file of [
    pki("two-keys"),
    concat(alice, "\n", pki("v6")),
    concat(alice, pki("compressed")),
  ]) {
    expect(await outcome(file)).toBe("invalid_content");
    expect(await outcome(file, { signed: true })).toBe(hex(file));
  }
});

test("an old revocation certificate counts when it is appended", async () => {
  const revocation = walkPackets(pki("revoked"))[1];
  const file = concat(pki(lifecycle[11]), frame(2, revocation.body, "five"));
  expect(await outcome(file, { stored: pki(lifecycle[11]) })).toBe(hex(file));
});

function frame(tag, body, form) {
  const { length } = body;
  const headers = {
    short:
      length < 192
        ? [0xc0 | tag, length]
        : [0xc0 | tag, ((length - 192) >> 8) + 192, (length - 192) & 255],
    five: [0xc0 | tag, 255, 0, 0, length >> 8, length & 255],
    legacy: [0x81 | (tag << 2), length >> 8, length & 255],
    legacyLong: [0x82 | (tag << 2), 0, 0, length >> 8, length & 255],
  };
  return concat(headers[form], body);
}
const form = fc.constantFrom("short", "five", "legacy", "legacyLong");

describe("the packet walk", () => {
  test("finds packets in any framing, and stops at one that is cut off", () => {
    const packet = fc.tuple(
      fc.integer({ min: 1, max: 15 }),
      fc.uint8Array({ maxLength: 600, size: "max" }),
      form,
    );
    fc.assert(
      fc.property(fc.array(packet, { minLength: 1, maxLength: 5 }), (packets) => {
        const bytes = concat(...packets.map((fields) => frame(...fields)));
        const expected = packets.map(([tag, body]) => [tag, hex(body)]);
        const walk = (input) => walkPackets(input).map(({ tag, body }) => [tag, hex(body)]);
        expect(walk(bytes)).toEqual(expected);
        expect(walk(bytes.subarray(0, -1))).toEqual(expected.slice(0, -1));
      }),
    );
  });

  test("steps over a packet in several parts", () => {
    expect(
      walkPackets(concat([0xcb, 0xe1, 1, 2, 0xe0, 3, 1, 4], alice)).map(({ tag }) => tag),
    ).toEqual([11, 6, 13, 2, 14, 2]);
  });

  test("finds the key's end before any text or bytes", () => {
    const prose = fc.string({
      unit: fc.constantFrom(..."ŚΩ©ȃƁÇ hello"),
      minLength: 200,
      maxLength: 400,
    });
    fc.assert(
      fc.property(
        fc.oneof(
          prose,
          fc.uint8Array({ maxLength: 3000, size: "max" }).map((bytes) => concat("\n", bytes)),
        ),
        (tail) => {
          const file = concat(alice, tail);
          expect(hex(keyBytesOf(file))).toBe(hex(alice));
          expect(layoutOf(file)).toMatchObject({
            hasSecretKey: false,
            hasSecondKey: false,
            hasCompressed: false,
          });
        },
      ),
    );
  });

  test("new framing or unhashed subpackets do not make a signature new", async () => {
    const stuff = (body) => {
      const at = 6 + body.readUInt16BE(4);
      return concat(
        body.subarray(0, at),
        [0, body.readUInt16BE(at) + 3, 2, 100, 7],
        body.subarray(at + 2),
      );
    };
    await fc.assert(
      fc.asyncProperty(
        fc.array(form, { minLength: 5, maxLength: 5 }),
        fc.boolean(),
        async (forms, stuffed) => {
          const packets = walkPackets(alice).map(({ tag, body }, i) =>
            frame(tag, stuffed && tag === 2 ? stuff(body) : body, forms[i]),
          );
          await expect(upload(concat(...packets), { stored: alice })).rejects.toThrow(
            /no self-signature newer/,
          );
        },
      ),
      { numRuns: 20 },
    );
  });
});
