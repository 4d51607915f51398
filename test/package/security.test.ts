import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { logScene } from "../client/log-scene.js";
import { repoPath } from "../support/files.js";
import { useServer } from "../support/server.js";

/** For each line of the table in docs/security.md, the tests that hold it, as "file: title". */
const CASES = {
  "Lies at your first look at a name": [
    "client/log-lies: outside the log: the client catches it, and pins nothing",
    "client/log-lies: put into the log and taken out again: the owner's check catches it",
  ],
  "Later swaps the owner key or the encryption key": [
    "client/lying-server: a swapped key, even with proofs of its own",
    "client/lying-server: a swapped or stripped encryption key behind the right owner key",
  ],
  "Later adds, swaps or removes a recovery key": [
    "client/following-recovery: bring in a recovery key with %s key",
    "client/following-recovery: strip or replace a pinned recovery key",
  ],
  "Shows an owner another key, or a text of its own to sign": [
    "client/servers-word: an edit of a record that has another key",
    "client/servers-word: unproven content, unless the edit looks at that",
  ],
  "Alters a verified file, or serves another name's": [
    "client/lying-server: altered content and malformed answers",
    "client/lying-server: another name's record, whether or not it is relabelled",
  ],
  "Goes back to something older than you have seen": [
    "client/lying-server: a rollback of the record, or of one file under a new revision",
    "client/owner-check: an old key file with a raised revision is refused, and then so is its pin",
  ],
  "Replaces `gua` or `pki` with one that has no proof": [
    "client/lying-server: a file without a proof is reported as not verified",
  ],
  "Withholds a rotation, a recovery, a `pki` file or the whole name": [
    "client/log-lies: %s: the client catches it, pinned or not",
    'client/log-lies: a false "no such name": the client catches it',
    'client/owner-check: "no such name" makes no key unused, and forget keeps it',
  ],
  "Acknowledges a change of keys or a deletion, and drops it or does not log it": [
    "client/owner-check: %s, acknowledged and dropped: check fails",
    "client/owner-check: a rotation that is shown to the owner: the command warns, and check fails",
    "client/log-lies: also behind a record of kind %s with an inflated revision",
  ],
  "Refuses the proof that would give a lie away": [
    "client/owner-check: a pinned pki file that is denied, with no proof",
  ],
  "Withholds a revocation": [
    "client/log-lies: a pki file that get denies: the client catches it",
    "client/log-lies: a revocation beside the file: the pin catches it, once it has been seen",
  ],
  "Withholds a newer address": ["package/security: an old address passes"],
  "Shows an old log": ["client/log-lies: an old epoch: the client catches it"],
  "Dates an epoch ahead, to show it later": [
    "audit/lies: an epoch dated ahead fails audits until its time is over and reported",
  ],
  "Shows two logs to two clients": [
    "client/log-lies: the client that meets both catches it",
    "client/log-lies: the witness signs only one, and the client refuses the other",
    "audit/lies: a client believes and audits one log of two",
  ],
  "Shows a false [map]": [
    "client/log-lies: a false map for one epoch: the witness and the audit catch it",
  ],
  "Drops or replaces its log, or the VRF key": [
    "client/log-lies: the client catches it, by its policy or by a pin alone",
    "client/log-lies: or gives way to another: the client catches it until the user accepts that",
    "client/log-lies: a second VRF key: the returning client and the audit catch it",
  ],
  "Shows an owner a false revision or registration id": [
    "package/security: a write is signed for a false revision, and an edit is not",
  ],
  "Sends a huge answer or an endless history": [
    "client/bounds: %s that unpacks to 500 MB",
    "client/bounds: an endless history of %s comes to an end",
  ],
  "Makes up an earlier key in a name's history": [
    "cli/messages: a predecessor that only the history has is no former key",
  ],
  "Misreports the lock, the expiry or a date": ["package/security: a false lock and expiry pass"],
};

test("every line of the table in docs/security.md names a case", () => {
  const page = readFileSync(repoPath("docs/security.md"), "utf8");
  const rows = page.split("| the server |")[1].split("\n\n")[0].split("\n").slice(2);
  const lines = Object.keys(CASES);
  expect(rows.map((row, index) => row.slice(2, 2 + lines[index]?.length))).toEqual(lines);
});

test.each(Object.values(CASES).flat())("%s is a test", (one) => {
  const [, file, title] = /^(.*?): (.*)/.exec(one);
  const source = readFileSync(repoPath("test", `${file}.test.ts`), "utf8");
  expect(source.replace(/const CASES = .*?\n};/s, "")).toContain(title);
});

describe("what is not detected", () => {
  const real = useServer();

  test("an old address passes", async () => {
    const { name, identity, owner, client, record, say } = await logScene(real);
    await owner.put(name, "gua", "::1\nold", identity);
    const old = await record();
    await owner.put(name, "gua", "::1\nnew", identity);
    say(old);
    const { logged, files } = await client().resolve(name);
    expect([logged, `${Buffer.from(files.gua.content)}`]).toEqual([true, "::1\nold"]);
  });

  test("a false lock and expiry pass", async () => {
    const { name, client, record, say } = await logScene(real);
    say({ ...(await record()), locked: true, expireTime: { seconds: 1n } });
    expect(await client().resolve(name)).toMatchObject({
      logged: true,
      locked: true,
      expiresAt: new Date(1000),
    });
  });

  test("a write is signed for a false revision, and an edit is not", async () => {
    const { name, identity, owner, served, record, say } = await logScene(real);
    const signed = [];
    served.instead.put = ({ authorization }) => ({
      revision: BigInt(signed.push(authorization.value.revision)),
    });
    say({
      ...(await record()),
      registrationId: Identity.generate().seed.slice(16),
      revision: 70n,
      key: { content: identity.keyFile },
    });
    await owner.put(name, "gua", "::1", identity);
    await expect(owner.edit(name, "gua", () => "::1", identity)).rejects.toMatchObject({
      reason: "not_verified",
    });
    expect(signed).toEqual([71n]);
  });
});
