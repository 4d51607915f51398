import { generateKeyPairSync } from "node:crypto";
import { isIPv6 } from "node:net";
import { expect } from "vitest";
import { readSecrets } from "../../src/cli/keys/secret-formats.js";
import { DensysError } from "../../src/protocol/base/errors.js";
import { foldName } from "../../src/protocol/names/name.js";
import { dearmor } from "../../src/protocol/pki/format/armor.js";
import { readCertificate } from "../../src/protocol/pki/format/certificate.js";
import { keyBytesOf } from "../../src/protocol/pki/format/layout.js";
import { checkPkiUpload } from "../../src/protocol/pki/upload.js";
import { parseGua } from "../../src/protocol/records/gua.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { encodeReply, parseQuery } from "../../src/server/dns/wire/message.js";
import { decodeSegment, matchFilePath, parseTarget } from "../../src/server/http/request-path.js";
import { BackupError, BackupReader } from "../../src/store/backup/format.js";
import { question } from "./dns.js";
import { concat, fixture, utf16 } from "./files.js";
import { LOG_TARGETS } from "./fuzz-log.js";
import { ALICE_KEY, pgpKey } from "./pgp.js";
import { randomFrom, SEED } from "./random.js";

const must = (condition) => condition || expect.unreachable("a property does not hold");
const PKI = [
  "alice.gpg",
  "v6.gpg",
  "revoked.gpg",
  "two-keys.gpg",
  "compressed.gpg",
  "armor.asc",
].map((name) => fixture(`pki/${name}`));
const BACKUP = fixture("formats/backup-1.jsonl");
const rowsOf = (text, split = 0) => {
  const reader = new BackupReader();
  const rows = [...reader.push(text.slice(0, split)), ...reader.push(text.slice(split))];
  reader.end();
  return JSON.stringify(rows);
};
const BACKUP_ROWS = rowsOf(BACKUP.toString());
const { secret, armoredSecret } = await pgpKey();

/** Each parser has samples to mutate, a share of the inputs, and a property for those that it accepts. */
export const TARGETS = {
  ...LOG_TARGETS,
  "request path": {
    share: 0.22,
    samples: ["/alice/key", "/fun%D1%88%D1%82ra%C3%9Fe/gua?x=1", "http://h/Þ%2F‥/pki"],
    parse(input) {
      const name = foldName(
        decodeSegment(matchFilePath(parseTarget(input.toString("latin1")).path)?.segment ?? ""),
      );
      must(decodeSegment(encodeURIComponent(name)) === name && foldName(name) === name);
    },
  },
  address: {
    share: 0.22,
    samples: ["2001:db8::1\nnote", "::ffff:192.0.2.1", "1:2:3:4:5:6:7:8"],
    parse: (input) =>
      must(isIPv6(parseGua(input).address) && isIPv6(input.toString("latin1").split("\n")[0])),
  },
  "OpenPGP packet walk": {
    share: 0.16,
    samples: PKI,
    parse(input) {
      const file = dearmor(input);
      must(
        readCertificate(file).fingerprint.length >= 40 &&
          keyBytesOf(keyBytesOf(file)).length === keyBytesOf(file).length,
      );
    },
  },
  "OpenPGP upload": {
    share: 0.01,
    samples: PKI,
    parse: async (content) =>
      must(
        (
          await checkPkiUpload({
            content,
            ownerKey: ALICE_KEY,
            signed: false,
            stored: null,
            signedAt: null,
          })
        ).rank > 0,
      ),
  },
  // Nothing parses a statement: both sides build it. So the fields are fuzzed, and must read back.
  statement: {
    share: 0.1,
    samples: [concat([5, 16], Buffer.alloc(8), "alice", Buffer.alloc(16, 7), "::1")],
    parse(input) {
      const fields = concat(input, Buffer.alloc(10));
      const name = foldName(fields.toString("utf8", 10, 10 + fields[0]));
      const [registrationId, content] = [fields.subarray(15, 15 + fields[1]), input.subarray(31)];
      const revision = Number(fields.readBigUInt64BE(2));
      const statement = Buffer.from(
        encodeStatement(
          { name, registrationId, revision },
          { operation: "put", file: "gua", content },
        ),
      );
      const rest = statement.subarray(33 + statement[32]);
      must(
        statement.toString("utf8", 33, 33 + statement[32]) === name &&
          rest.subarray(0, 16).equals(registrationId),
      );
      must(
        Number(rest.readBigUInt64BE(16)) === revision &&
          rest.readUInt16BE(26) === content.length &&
          rest.subarray(28).equals(content),
      );
    },
  },
  "key import": {
    share: 0.07,
    samples: [
      ...[
        Buffer.alloc(32, 0xa7),
        "ab".repeat(32),
        utf16(`${"Zm9v".repeat(10)}Zm8=`),
        secret,
        armoredSecret,
        fixture("formats/key-1.json"),
      ],
      ...[
        fixture("formats/openssh-key"),
        generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem" }),
      ],
    ],
    parse: async (input) =>
      must(
        (await readSecrets(input, { passphrases: { use: (read) => read("x") } })).identities[0]
          .publicKey.key.length === 32,
      ),
  },
  backup: {
    share: 0.1,
    samples: [BACKUP],
    parse: (input) => must(rowsOf(input.toString(), input[40] * 7) === BACKUP_ROWS),
  },
  "DNS query": {
    share: 0.12,
    samples: [
      question("a.b.test", "AAAA"),
      question("b.test", "TXT", {
        additionals: [
          {
            type: "OPT",
            name: ".",
            options: [{ code: 8, ip: "192.0.2.0", sourcePrefixLength: 24 }],
          },
        ],
      }),
    ],
    parse(input) {
      const query = parseQuery(input);
      must(!query || encodeReply(query, { rcode: 1 }, "udp").length <= input.length);
    },
  },
};

/** Feeds a parser mutated samples. It may refuse one with its own error, and with no other. */
export async function fuzz({ samples, share, parse }, total) {
  const random = randomFrom(SEED);
  const tally = { accepted: 0, refused: 0, slowestMs: 0 };
  for (let count = 0; count < total * share; count++) {
    let input = Buffer.from(random.pick(samples));
    for (let edits = random.below(4); edits >= 0; edits--) input = mutate(input, samples, random);
    const startedAt = performance.now();
    try {
      await parse(input);
      tally.accepted++;
    } catch (cause) {
      if (!(cause instanceof DensysError || cause instanceof BackupError))
        throw new Error(`crash on ${input.toString("hex")}`, { cause });
      tally.refused++;
    }
    tally.slowestMs = Math.max(tally.slowestMs, Math.ceil(performance.now() - startedAt));
  }
  expect(tally.accepted, "a parser that accepts nothing has hardly been tried").toBeGreaterThan(0);
  return tally;
}

function mutate(input, samples, { below, pick, bytes }) {
  const at = below(input.length + 1);
  const [before, after] = [input.subarray(0, at), input.subarray(at)];
  const edge = () => [
    pick([0, 10, 13, 0x25, 0x2e, 0x2f, 0x3a, 0x7f, 0x80, 0xbf, 0xc0, 0xe0, 0xff]),
  ];
  return pick([
    () => concat(before, bytes(1), after.subarray(1)),
    () => concat(before, edge(), after.subarray(1)),
    () => concat(before, edge(), after),
    () => concat(before, bytes(below(20)), after),
    () => concat(before, after.subarray(1 + below(20))),
    () => concat(before, input.subarray(below(at))),
    () => concat(before, Buffer.from(pick(samples)).subarray(below(60))),
    () => before,
  ])();
}
