import { readdirSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { expect, test } from "vitest";
import { Identity, RecoveryPhrase, writeKeyExport } from "../../src/client/index.js";
import { shellWord } from "../../src/protocol/base/text.js";
import { hex, tempFile } from "../support/files.js";
import { CLI, eventually, person, run, start } from "../support/processes.js";
import { earlierRelease } from "../support/release.js";
import { failureOf, uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const recordOf = async (name) => (await server.rpc.getRecord({ name })).record;

async function protectedName() {
  const [name, owner, phrase] = [uniqueName(), Identity.generate(), RecoveryPhrase.generate()];
  await server.provision(name, owner);
  await server.client().put(name, "key", owner.keyFile, owner);
  await server.client().setRecoveryKey(name, owner, phrase);
  return { name, owner, phrase, text: phrase.words.join(" ") };
}

test("the phrase alone takes back a name whose key is lost, and a peer follows", async () => {
  const [name, lost, fresh, peer] = [uniqueName(), person(server), person(server), person(server)];
  await lost(["provision", name]);
  await peer(["resolve", name]);
  const words = (await lost(["recovery", "create", name])).stdout.trim().split(" ");
  expect(words).toHaveLength(24);

  const typo = await fresh.try(["recover", name], words.with(4, "xylofone").join(" "));
  expect([typo.code, typo.stderr]).toEqual([1, expect.stringContaining("word 5 ")]);
  const paper = words.map((word, index) => `${index + 1}. ${word.toUpperCase()}\r\n`).join("");
  await fresh(["recover", name], paper);

  const { bytes } = await peer(["seal", name], "welcome back");
  expect((await fresh(["open", name], bytes)).stdout).toBe("welcome back");
  expect((await lost.try(["lock", name])).code).not.toBe(0);
});

test("it takes back a name from a thief who has rotated it and keeps writing", async () => {
  const { name, owner, text } = await protectedName();
  const [thief, peer, fresh] = [Identity.generate(), person(server), person(server)];
  await peer(["resolve", name]);
  await server.client().rotate(name, owner, thief);
  await server.client().lock(name, thief);
  await peer(["resolve", name]);

  let writes = 0;
  const stealing = [1, 2, 3].map(async () => {
    const client = server.client();
    for (; ; writes++) {
      const error = await client.put(name, "gua", `::1\n${writes}`, thief).then(
        () => {},
        (error) => error,
      );
      if (error && error.reason !== "stale_revision") return;
    }
  });
  await eventually(() => expect(writes).toBeGreaterThan(5));
  const { key } = await fresh.json(["recover", name], text);
  await Promise.all(stealing);

  const record = await recordOf(name);
  expect([hex(record.key.content.subarray(0, 32)), record.gua]).toEqual([key, undefined]);
  expect(hex((await peer(["get", name, "key", "--verified"])).bytes)).toBe(hex(record.key.content));
});

test("a server that hides the history cannot steer rotate to a stolen key", async () => {
  const { name, owner: stolen, text } = await protectedName();
  const densys = person(server);
  await densys(["recover", name], text);
  await densys(["import", name], await writeKeyExport({ name, identities: [stolen] }));
  await server.sql(
    (sql) => sql`update recovery_changes set owner_key = sha256(owner_key) where name = ${name}`,
  );
  const { stdout, stderr } = await densys(["rotate", name]);
  expect(stdout).not.toContain(hex(stolen.publicKey.key));
  expect(stderr).toContain(`passing over ${hex(stolen.publicKey.key)}`);
});

test("a damaged pin or a heading does not stop a recovery, whose key can be protected", async () => {
  const { name, owner, text } = await protectedName();
  const densys = person(server);
  const { folder } = await densys.json(["import", name], owner.export());
  await densys(["resolve", name]);
  writeFileSync(join(folder, "../../pins", `${basename(folder)}.json`), "{");
  const { fingerprint } = await densys.json(
    ["recover", name, "--protect", "--passphrase-file", tempFile("open sesame")],
    `Recovery phrase for ${name}:\n${text}\nKeep it safe!`,
  );
  expect((await densys.json(["resolve", name])).fingerprint).toBe(fingerprint);
  expect((await densys.json(["list"])).names[0].protected).toBe(true);
});

test("recovery check tries a phrase, and changes nothing here or on the server", async () => {
  const [{ name, text }, densys] = [await protectedName(), person(server)];
  const before = await recordOf(name);
  const { recoveryKey } = await densys.json(["recovery", "check", name], `Seed phrase\n${text}`);
  expect(recoveryKey).toBe(hex(before.recoveryKey));
  const other = await densys.try(
    ["recovery", "check", name],
    RecoveryPhrase.generate().words.join(" "),
  );
  expect([other.code, other.stderr]).toEqual([1, expect.stringContaining("is not that of")]);
  expect([await recordOf(name), readdirSync(densys.home)]).toEqual([before, []]);
});

describeWith(["script"], "at a terminal", () => {
  /** Enters each text once its prompt shows. `head` stands for the shell, and gets what is left. */
  async function entering(name, steps) {
    const command = [...CLI, "recovery", "check", name].map(shellWord).join(" ");
    const line = `${command}; echo "exit $?"; echo "left: $(head -n 1)."`;
    const running = start(["script", "-qec", line, "/dev/null"], {
      env: person(server).env,
      input: null,
    });
    for (const [prompt, text] of [...steps, ["exit ", "nothing\r"]]) {
      await eventually(() => expect(running.stdout).toContain(prompt), 60_000);
      running.child.stdin.write(text);
    }
    const { stdout } = await running.ended;
    expect(stdout).toContain("left: nothing.");
    return stdout;
  }

  test("no word of a phrase under a heading is left for the shell, nor a note", async () => {
    const { name, phrase } = await protectedName();
    const lines = (words) => words.map((word) => `${word}\r`).join("");
    const shown = await entering(name, [
      ["Type or paste", `Seed phrase\r${lines(phrase.words.slice(0, 22))}`],
      ["Enter the rest", `\r${lines(phrase.words.slice(22))}keep it safe\rsecond copy`],
    ]);
    expect(shown).toContain("exit 0");
    expect(shown).not.toContain("keep it safe");
  });

  test("a mistyped phrase is explained, and Ctrl-D ends it", async () => {
    const { name, phrase } = await protectedName();
    const shown = await entering(name, [
      ["Type or paste", `Paper key:\r${phrase.words.with(4, "xylofone").join(" ")}\r`],
      ["word 5 is not", "\x04"],
    ]);
    expect(shown).toContain("exit 1");
  });
});

test("replacing and removing need the phrase, and a fleet can share one", async () => {
  const [{ name, text }, densys, sibling] = [await protectedName(), person(server), uniqueName()];
  const { stdout: saved } = await densys(["recovery", "replace", name, "--json"], text);
  const old = await densys.try(["recovery", "remove", name], text);
  expect([old.code, old.stderr]).toEqual([1, expect.stringContaining("is not that of")]);

  await densys(["provision", sibling]);
  const { recoveryKey } = await densys.json(["recovery", "create", sibling, "--existing"], saved);
  expect(hex((await recordOf(sibling)).recoveryKey)).toBe(recoveryKey);
  expect(recoveryKey).not.toBe(JSON.parse(saved).recoveryKey);
  expect(await densys.try(["recovery", "create", sibling])).toMatchObject({ code: 1, stdout: "" });

  await densys(["recovery", "remove", name, "--phrase-file", tempFile(saved)]);
  expect((await recordOf(name)).recoveryKey).toHaveLength(0);
});

test("the server never hears of a phrase that was not shown", async () => {
  const [densys, name] = [person(server), uniqueName()];
  await densys(["provision", name]);
  const create = [...CLI, "recovery", "create", name];
  const discarded = await run(["sh", "-c", '"$@" > /dev/null', "sh", ...create], {
    env: densys.env,
  });
  const unread = densys.start(create.slice(CLI.length));
  unread.child.stdout.destroy();
  expect([discarded.code, (await unread.ended).code]).toEqual([2, 1]);
  expect((await recordOf(name)).recoveryCounter).toBe(0n);
});

test("the phrase signs no counter of the server's choosing", async () => {
  const { name, phrase } = await protectedName();
  await server.sql(async (sql) => {
    await sql`update names set recovery_counter = 9 where name = ${name}`;
    await sql`update recovery_changes set counter = 9 where name = ${name}`;
  });
  const failure = await failureOf(server.client().recover(name, phrase, Identity.generate()));
  expect([failure.problem, (await recordOf(name)).recoveryCounter]).toEqual(["forged", 9n]);
});

describeWith(["release"], "release 0.1", { tags: "slow" }, () => {
  test("gets a clean trust error for a recovered name, and carries on after trust", async () => {
    const [{ name, phrase }, heir] = [await protectedName(), Identity.generate()];
    const { command } = await earlierRelease("0.1");
    const [peer, newcomer] = [person(server, { command }), person(server, { command })];
    await peer(["resolve", name]);
    await server.client().recover(name, phrase, heir);
    const { code, stderr } = await peer.try(["resolve", name, "--json"]);
    expect([code, JSON.parse(stderr).error.problem]).toEqual([4, "key_swapped"]);
    await peer(["trust", "--key", hex(heir.publicKey.key), name]);
    await server.client().rotate(name, heir, Identity.generate());
    for (const someone of [peer, newcomer]) await someone(["seal", name], "hello");
    await peer(["history", name]);
  }, 300_000);
});
