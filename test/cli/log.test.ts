import { expect, test } from "vitest";
import { Identity, RecoveryPhrase, readKeyExport } from "../../src/client/index.js";
import { keepChecking } from "../../src/peer/log-watch.js";
import { pgpKey } from "../support/pgp.js";
import { person } from "../support/processes.js";
import { earlierRelease } from "../support/release.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const env = { DENSYS_INVITE_TOKEN: INVITE };

test("check lists what another device did, until it is acknowledged", async () => {
  const [name, laptop, peer] = [uniqueName(), person(server, { env }), person(server)];
  await laptop(["provision", name]);
  expect(await peer.json(["resolve", name])).toMatchObject({ logged: true, witnesses: 0 });
  expect((await laptop(["check", name])).stdout).toContain("no change");

  const [identity] = (await readKeyExport((await laptop(["export", name])).stdout)).identities;
  const other = Buffer.concat([identity.publicKey.key, Identity.generate().keyFile.slice(32)]);
  for (const content of [other, identity.keyFile])
    await server.client().put(name, "key", content, identity);
  const { code, stdout } = await laptop.try(["check", name]);
  expect([code, stdout.match(/encryption key/g).length]).toEqual([4, 2]);
  expect((await laptop.try(["check", name, "--accept", "3"])).code).toBe(4);
  await laptop(/run: densys (.*)/.exec(stdout)[1].split(" "));
  expect((await peer(["resolve", name])).stdout).toContain("logged, signed by 0 witnesses");
});

test("no kind of an owner's own write alarms them", async () => {
  const [name, owner, first, last] = [
    uniqueName(),
    server.client(),
    ...[1, 2].map(() => Identity.generate()),
  ];
  const [phrase, next] = [RecoveryPhrase.generate(), RecoveryPhrase.generate()];
  const { identity: pgp, exported } = await pgpKey();
  await owner.provision(name, first, { inviteToken: INVITE });
  await owner.rotate(name, first, pgp);
  await owner.put(name, "pki", exported, pgp);
  await owner.delete(name, "pki", pgp);
  await owner.put(name, "pki", exported, pgp);
  await owner.setRecoveryKey(name, pgp, phrase);
  await owner.replaceRecoveryKey(name, phrase, next);
  await owner.recover(name, next, last);
  await owner.removeRecoveryKey(name, next);
  expect(await owner.check(name)).toMatchObject({ changes: [], records: 10 });
  await owner.rotate(name, last, first);
  await owner.delete(name, "key", first);
  await owner.provision(name, last, { inviteToken: INVITE });
  expect(await owner.check(name)).toMatchObject({ changes: [], records: 14 });
});

test("the check beside announce goes on, and warns of a later change", async () => {
  const [name, owner, identity] = [uniqueName(), server.client(), Identity.generate()];
  await owner.provision(name, identity, { inviteToken: INVITE });
  const [stop, counts] = [new AbortController(), []];
  const check = async () => {
    const result = await owner.check(name);
    if (counts.push(result.changes.length) === 1)
      await server.client().rotate(name, identity, Identity.generate());
    return result;
  };
  await keepChecking([name], check, (warning) => stop.abort(warning), stop.signal, 1);
  expect([counts, stop.signal.reason]).toEqual([[0, 1], expect.stringContaining("densys check")]);
});

describeWith(["release"], "a name that the command of 0.1 made", { tags: "slow" }, () => {
  test("is read by both commands, whose pins stay shared", async () => {
    const [name, ours] = [uniqueName(), person(server, { env })];
    const theirs = person(server, {
      command: (await earlierRelease("0.1")).command,
      env: ours.env,
    });
    await theirs(["provision", name]);
    expect((await ours.json(["resolve", name])).logged).toBe(true);
    await theirs(["rotate", name]);
    expect((await ours.json(["resolve", name])).logged).toBe(true);
  });
});
