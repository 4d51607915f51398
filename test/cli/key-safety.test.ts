// @module-tag slow
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Identity, RecoveryPhrase, readKeyExport } from "../../src/client/index.js";
import { hex, tempDir, tempFile } from "../support/files.js";
import { killing } from "../support/kills.js";
import { CHEAP_SCRYPT, person } from "../support/processes.js";
import { lostReply, meddlingServer } from "../support/proxy.js";
import { randomFrom, SEED } from "../support/random.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";

// No order of commands and no interruption may lose a key that owns a name or might, leave the keys
// without one passphrase that opens them all, or hand the name back to a retired key.

const server = useServer();
const refusal = (message) => ({ code: 1, stderr: expect.stringMatching(message) });

/** One user's device and name. Each step checks the invariant. */
function world() {
  const name = uniqueName();
  const densys = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
  const phrase = RecoveryPhrase.generate();
  const paper = phrase.words.join(" ");
  const state = { keys: [], passphrase: "first", owner: undefined, changes: 0 };
  const [trace, delayed, backups, retired] = [[], [], [], new Set()];
  const env = () => ({ DENSYS_PASSPHRASE: state.passphrase });
  const record = async () => (await server.rpc.getRecord({ name }).catch(() => ({}))).record;

  /** It reads a copy, so that the next command still meets what the last one left. */
  async function keysUnder(passphrase) {
    const copy = tempDir();
    cpSync(densys.home, copy, { recursive: true });
    const settings = { DENSYS_HOME: copy, DENSYS_PASSPHRASE: passphrase };
    const { code, stdout, stderr } = await densys.try(
      ["export", name, "--no-protect"],
      "",
      settings,
    );
    if (code !== 0) return /no secret key/.test(stderr) ? [] : undefined;
    return (await readKeyExport(stdout)).identities.map(({ publicKey }) => hex(publicKey.key));
  }

  async function check({ mayForget = [], next } = {}) {
    const why = (fault) => `${fault} after:\n${trace.join("\n")}\n`;
    let keys = await keysUnder(state.passphrase);
    if (!keys && next) [state.passphrase, keys] = [next, await keysUnder(next)];
    expect(keys, why("no one passphrase opens the keys")).toBeDefined();
    const lost = state.keys.filter((key) => !keys.includes(key) && !mayForget.includes(key));
    expect(lost, why("a key has gone")).toEqual([]);
    const now = await record();
    const owner = now && hex(now.key.content.subarray(0, 32));
    if (owner) expect(keys, why("the name's key is lost")).toContain(owner);
    if (owner && state.owner && owner !== state.owner) retired.add(state.owner);
    expect(retired.has(owner), why("a retired key is back")).toBe(false);
    // A device that has forgotten a name altogether cannot know what was retired.
    if (keys.length === 0) backups.length = 0;
    Object.assign(state, { keys, owner });
  }

  async function step(args, fault = {}, { input = "", ...effects } = {}) {
    const settings = { ...env(), DENSYS_NEW_PASSPHRASE: effects.next };
    const outcome = await killing(densys.home, fault, () => densys.try(args, input, settings));
    const { result, killed, request } = outcome;
    trace.push(`${args.join(" ")} ${JSON.stringify(fault)}: ${killed ? "killed" : result.code}`);
    if (request) delayed.push({ command: args[0], request });
    if (args[0] === "export" && result.code === 0) backups.push(result.stdout);
    await check(effects);
    // A provisioning that is older than the name's last rotation counts as lost: see docs/keys.md.
    if (retired.size > 0)
      delayed.splice(0, Infinity, ...delayed.filter(({ command }) => command !== "provision"));
    return outcome;
  }

  const commands = {
    keygen: (fault) => step(["keygen", name], fault),
    provision: (fault) => step(["provision", name], fault),
    rotate: (fault) => step(["rotate", name], fault),
    recover: (fault) => step(["recover", name], fault, { input: paper }),
    addPhrase: () => step(["recovery", "create", name, "--existing"], {}, { input: paper }),
    removePhrase: () => step(["recovery", "remove", name], {}, { input: paper }),
    delete: (fault) => step(["delete", name, "--yes"], fault),
    export: (fault) => step(["export", name, "--no-protect"], fault),
    importSeed: (fault) =>
      step(["import", name], fault, { input: `priv0-${hex(Identity.generate().seed)}` }),
    importBackup: (fault, pick = (list) => list[0]) =>
      step(["import", name], fault, { input: pick(backups) }),
    protect: (fault) => step(["protect", name], fault, { next: `next ${++state.changes}` }),
    unprotect: (fault) => step(["protect", name, "--remove"], fault),
    forget(fault, pick = (list) => list[0]) {
      const key = pick(state.keys) ?? "00000000";
      return step(["forget", name, key, "--yes"], fault, { mayForget: [key] });
    },
    forgetAll: (fault) =>
      step(["forget", name, "--all", "--yes"], fault, { mayForget: state.keys }),
    async deliver(_fault, pick = (list) => list[0]) {
      if (delayed.length === 0) return;
      const [{ command, request }] = delayed.splice(delayed.indexOf(pick(delayed)), 1);
      trace.push(`the delayed ${command} arrives: ${(await request()).status}`);
      await check();
    },
  };
  async function play(script) {
    for (const command of script.split(" ")) {
      const { result } = await commands[command]();
      expect(result.code, result.stderr).toBe(0);
    }
  }
  return { ...commands, play, state, delayed, densys, name };
}

async function search(seed, steps) {
  const [{ below, pick }, user] = [randomFrom(seed), world()];
  const always = "keygen export importSeed importBackup protect protect unprotect forget forgetAll";
  const whenFree = "provision provision provision provision";
  const whenOwned = "rotate rotate rotate addPhrase recover recover removePhrase delete";
  const whenDelayed = "forget forget forget forget forget forget deliver deliver";
  for (let count = 0; count < steps; count++) {
    const choices = [always, user.state.owner ? whenOwned : whenFree];
    if (user.delayed.length > 0) choices.push(whenDelayed);
    const fault = pick([{}, {}, { delay: true }, { at: below(24) }]);
    await user[pick(choices.join(" ").split(" "))](
      fault,
      (list) => list[below(2) * below(list.length)],
    );
  }
  while (user.delayed.length > 0) await user.deliver();
}

test("random commands, killed and delayed, keep the keys safe", () => search(SEED, 30));

test.for(Array.from({ length: 4 }, (_, run) => SEED * 100 + run))(
  "so do longer runs (seed %i)",
  { tags: "slow" },
  (seed) => search(seed, 80),
);

test.each([
  ["provision", "keygen", undefined, /unfinished provisioning/],
  ["provision", "keygen", "provision delete", /unfinished provisioning/],
  ["rotate", "provision", undefined, /unfinished rotation/],
  ["recover", "provision addPhrase", undefined, /unfinished recovery/],
  ["recover", "provision addPhrase", "importSeed rotate", /unfinished recovery/],
])("the key of a delayed %s is kept (%s; then %s)", async (command, before, after, reason) => {
  const user = world();
  await user.play(before);
  await user[command]({ delay: true });
  const [key] = user.state.keys;
  if (after) await user.play(after);
  expect((await user.forget({}, () => key)).result).toMatchObject(refusal(reason));
  await user.deliver();
  expect(user.state.owner).toBe(key);
});

test("keys that nothing can give the name are forgotten without --force", async () => {
  const user = world();
  await user.play("keygen forget provision importSeed forget addPhrase");
  await user.recover({ delay: true });
  const [key] = user.state.keys;
  await user.play("recover");
  expect((await user.forget({}, () => key)).result.code).toBe(0);
  await user.deliver();
  await user.play("removePhrase delete forgetAll");
});

test("a name that is provisioned again does not get a retired key", async () => {
  await world().play("provision rotate delete forget provision");
  const user = world();
  await user.play("provision export rotate");
  await user.forget({}, (keys) => keys[1]);
  await user.play("importBackup delete provision");
});

test("nor does it get one from a backup that is restored after the name has gone", async () => {
  const name = uniqueName();
  const [first, second] = [0, 1].map(() =>
    person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } }),
  );
  await first(["provision", name]);
  await first(["rotate", name]);
  const backup = (await first(["export", name])).stdout;
  const [newest, retired] = JSON.parse(backup).keys.map(({ publicKey }) => publicKey);
  await first(["delete", name, "--yes"]);
  await second(["import", name], backup);
  await second(["forget", name, newest, "--yes"]);
  await second(["provision", name]);
  expect(hex((await server.client().resolve(name)).owner.key)).not.toBe(retired);
});

async function killAtEachOperation(before, command) {
  for (let at = 0; ; at++) {
    const user = world();
    await user.play(before);
    if (!(await user[command]({ at })).killed) return expect(at).toBeGreaterThan(1);
    await user.play(command === "forgetAll" ? "provision" : command);
  }
}

test("a change of passphrase survives a kill at each file operation", () =>
  killAtEachOperation("keygen importSeed protect", "protect"));

test.for([
  ["keygen", "provision"],
  ["provision protect", "rotate"],
  ["provision addPhrase", "recover"],
  ["keygen", "importSeed"],
  ["keygen importSeed", "protect"],
  ["keygen importSeed protect", "unprotect"],
  ["provision rotate delete", "forgetAll"],
])("after %s, so does %s", { tags: "slow" }, ([before, command]) =>
  killAtEachOperation(before, command),
);

test("the key of a rotation that got a real SIGKILL is kept", async () => {
  const meddler = await meddlingServer(server);
  const [densys, { name, identity }] = [person(meddler), await server.provision()];
  await densys(["import", name], identity.export());
  const running = densys.start(["rotate", name], "", CHEAP_SCRYPT);
  let deliver = () => {};
  meddler.instead.rotate = async (_request, honest) => {
    deliver = honest;
    await running.stop("SIGKILL");
    throw lostReply();
  };
  expect((await running.ended).code).toBe("SIGKILL");
  const [{ key }] = (await densys.json(["list", "--offline"])).names[0].keys;
  expect(await densys.try(["forget", name, key, "-y"])).toMatchObject(refusal(/rotation.*--force/));
  await deliver();
  expect((await densys.json(["rotate", name])).key).toBe(key);
});

test("a folder that 0.2 left under two passphrases opens with both, and protect mends it", async () => {
  const [densys, name] = [person(server), uniqueName()];
  const [old, both] = [
    { DENSYS_PASSPHRASE: "old" },
    { DENSYS_PASSPHRASE: "old", DENSYS_NEW_PASSPHRASE: "new" },
  ];
  const { folder } = await densys.json(["keygen", name]);
  await densys(["import", name, "--protect"], Identity.generate().export(), old);
  const first = readFileSync(join(folder, "1.json"));
  await densys(["protect", name], "", both);
  writeFileSync(join(folder, "1.json"), first);

  const keysOf = ["export", name, "--no-protect"];
  const { stderr } = await densys.try(keysOf, "", old);
  expect(stderr).toMatch(/two passphrases.*densys protect/);
  const { stdout } = await densys([...keysOf, "--passphrase-file", tempFile("new")], "", old);
  await densys(["protect", name], "", both);
  expect((await densys(keysOf, "", { DENSYS_PASSPHRASE: "new" })).stdout).toBe(stdout);
  expect(readdirSync(folder).sort()).toEqual(["1.json", "2.json", "label.json"]);
});

test.each([
  ["pass", "pass ", "without the white space at its end"],
  ["pass", "\tpass", "without the white space at its start"],
  ["pass ", "pass", "with one space at its end"],
  ["pass", "other ", "$"],
])("keys and exports under %j give a hint for %j", async (right, given, hint) => {
  const densys = person(server);
  await densys(["keygen", "a", "--protect"], "", { DENSYS_PASSPHRASE: right });
  const { stdout } = await densys(["export", "a"], "", { DENSYS_PASSPHRASE: right });
  const message = new RegExp(`passphrase(; it would be right |(; if it is lost.*)?\\n?)${hint}`);
  const file = ["--passphrase-file", tempFile(`${given}\r\n`)];
  expect(await densys.try(["export", "a", ...file])).toMatchObject(refusal(message));
  expect(await densys.try(["import", "b", ...file], stdout)).toMatchObject(refusal(message));
  await expect(readKeyExport(stdout, given)).rejects.toThrow(message);
});
