import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished } from "vitest";
import { File, Identity } from "../../src/client/index.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { concat, hex } from "../support/files.js";
import { bareSign, reasonOf, rest } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { randomFrom, SEED } from "../support/random.js";
import { recoveryRequest } from "../support/recovery.js";
import { access } from "../support/server.js";
import { watchLog } from "./log-watch.js";

const CLIENTS = 12;
const NAMES = 4;
const REST_MS = 200;

// The journal is written in each write's own transaction, so it is what the database really kept.
const JOURNAL = `
  create table journal (id serial, name text, revision int, key bytea, previous_key bytea, recovered bool);
  create function record() returns trigger language plpgsql as $$ begin
    insert into journal (name, revision, key, previous_key, recovered)
    values (new.name, new.revision, new.key, old.key, new.recovery_counter <> old.recovery_counter);
    return null;
  end $$;
  create trigger record after update on names for each row
    when (old.key <> new.key or old.revision <> new.revision) execute function record()`;

/**
 * Clients that race to write, rotate and recover a few names, now and then with a replaced key.
 * Each key file is: the owner key, the key that signed it, and a serial number.
 */
export async function startWorkload(cluster, postgres) {
  const log = await watchLog(cluster);
  const servers = cluster.servers.map(({ url }) => access(url));
  const paper = Identity.generate();
  const identities = new Map();
  const newIdentity = () => {
    const identity = Identity.generate();
    identities.set(hex(identity.publicKey.key), identity);
    return identity;
  };
  const names = [];
  for (let i = 0; i < NAMES; i++) {
    const { name, identity } = await servers[0].provision(`name${i}`, newIdentity());
    const { record } = await servers[0].rpc.getRecord({ name });
    await recoveryRequest(record, "set", identity, paper)(servers[0].rpc);
    names.push({ name, replaced: [identity], highest: 2 });
  }
  await postgres.sql((sql) => sql.unsafe(JOURNAL));

  const acknowledged = [];
  const violations = [];
  const counts = { failures: 0, rotations: 0, recoveries: 0, refusedReplacedKeys: 0 };
  /** How many writes each server has been sent, and has not answered. */
  const writing = new Map(servers.map(({ url }) => [url, 0]));
  let serial = 0;
  let [running, isResting] = [true, false];
  onTestFinished(() => {
    running = false;
  });

  async function step({ pick, below }) {
    const [{ rpc, url }, target] = [pick(servers), pick(names)];
    const { name, highest } = target;
    const { registrationId, revision, ownerKey, recoveryCounter } = await rpc.get(
      { name, file: File.KEY },
      { timeoutMs: 15_000 },
    );
    if (revision < highest) violations.push(`${name} went back from ${highest} to ${revision}`);
    const owner = identities.get(hex(ownerKey));
    const [signer, heir] = [
      below(10) ? owner : pick(target.replaced),
      below(10) ? undefined : newIdentity(),
    ];
    const recovers = heir && below(3) === 0;
    const content = concat(
      (heir ?? signer).publicKey.key,
      (recovers ? paper : signer).publicKey.key,
      `${serial++}`,
    );
    const change = heir
      ? { operation: "rotate", scheme: "ed25519", content }
      : { operation: "put", file: "key", content };
    const statement = encodeStatement(
      { name, registrationId, revision: Number(revision) + 1 },
      change,
    );
    const boundSignature = {
      registrationId,
      revision: revision + 1n,
      signature: bareSign(signer, statement),
    };

    /** Gives the revision that the write made. */
    async function send() {
      if (recovers) {
        const state = { name, registrationId, recoveryCounter };
        const answer = await recoveryRequest(state, "recover", paper, heir, content)(rpc);
        target.replaced.push(owner);
        counts.recoveries++;
        return answer.revision;
      }
      if (heir) {
        const newKeySignature = bareSign(heir, statement);
        const answer = await rpc.rotate({ name, content, boundSignature, newKeySignature });
        target.replaced.push(signer);
        counts.rotations++;
        return answer.revision;
      }
      if (below(2)) {
        const authorization = { case: "boundSignature", value: boundSignature };
        return (await rpc.put({ name, content, file: File.KEY, authorization })).revision;
      }
      const { status, message } = await rest(url).put(name, "key", content, signer);
      if (status !== 202) throw { status };
      return /revision (\d+)/.exec(message)[1];
    }

    writing.set(url, writing.get(url) + 1);
    const made = await send().finally(() => writing.set(url, writing.get(url) - 1));
    acknowledged.push(`${name} ${made} ${hex(content)}`);
    target.highest = Math.max(target.highest, Number(made));
  }

  const clients = Array.from({ length: CLIENTS }, async (_, index) => {
    const random = randomFrom(SEED * 100 + index);
    while (running) {
      if (isResting) await sleep(random.below(2 * REST_MS));
      await step(random).catch(async (error) => {
        const cause = error.status ?? reasonOf(error);
        if (cause === 403 || cause === "BAD_SIGNATURE") counts.refusedReplacedKeys++;
        else if ([undefined, 503, "UNAVAILABLE"].includes(cause))
          await sleep(50, counts.failures++);
        else if (cause !== "STALE_REVISION") violations.push(`unexpected answer: ${cause}`);
      });
    }
  });

  return {
    log,

    /** Whether a write is under way at that server, or else at any. */
    isWriting: ({ url }) =>
      (writing.has(url) ? writing.get(url) : Math.max(...writing.values())) > 0,

    /** The clients go on, but leave most of the processor to whatever is `starting`. */
    async yieldsTo(starting) {
      isResting = true;
      await starting;
      isResting = false;
    },

    /** The counts so far. It fails on a wrong answer, so that a long run need not go on. */
    tally() {
      expect(violations).toEqual([]);
      return { acknowledged: acknowledged.length, ...counts };
    },

    /** Waits until more writes have been acknowledged. */
    progresses() {
      const goal = acknowledged.length + 20;
      return eventually(() => expect(acknowledged.length).toBeGreaterThan(goal), 60_000);
    },

    /** Owners can still change their keys, and anyone can read them. */
    async carriesOn() {
      const goal = counts.rotations + 2;
      await eventually(() => expect(counts.rotations).toBeGreaterThan(goal), 60_000);
      for (const server of servers) expect((await server.fetch("/name0/key")).status).toBe(200);
    },

    async finish(survivor) {
      running = false;
      await Promise.all(clients);
      const tally = this.tally();
      const journal = await survivor.sql(
        (sql) => sql`select * from journal where name like 'name_' order by name, id`,
      );
      const kept = new Set(
        journal.map(({ name, revision, key }) => `${name} ${revision} ${hex(key)}`),
      );
      expect(
        acknowledged.filter((write) => !kept.has(write)),
        "lost writes",
      ).toEqual([]);
      for (const { name } of names) {
        const revisions = journal
          .filter((row) => row.name === name)
          .map(({ revision }) => revision);
        expect(revisions).toEqual(revisions.map((_, index) => index + 3));
        const recovered = journal.filter((row) => row.name === name && row.recovered);
        const history = await survivor.sql(
          (sql) =>
            sql`select revision::int from recovery_changes where name = ${name} and counter > 1 order by counter`,
        );
        expect(
          history.map((row) => row.revision),
          "the recovery history",
        ).toEqual(recovered.map((row) => row.revision));
      }
      expect(
        journal.filter(
          (row) =>
            !row.key
              .subarray(32, 64)
              .equals(row.recovered ? paper.publicKey.key : row.previous_key.subarray(0, 32)),
        ),
        "writes by replaced keys",
      ).toEqual([]);
      expect(counts.refusedReplacedKeys).toBeGreaterThan(0);
      return { ...tally, ...(await log.finish(survivor, journal)) };
    },
  };
}
