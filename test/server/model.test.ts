// @module-tag slow
import { createClient } from "@connectrpc/connect";
import { readKey } from "openpgp";
import { expect, onTestFinished, test } from "vitest";
import { File, Identity, PhonebookService, Reason } from "../../src/client/index.js";
import { REASONS } from "../../src/protocol/base/errors.js";
import { dnsQuery } from "../support/dns.js";
import { concat, hex } from "../support/files.js";
import { INTERFACES, reasonOf, TRANSPORTS } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { randomFrom, SEED } from "../support/random.js";
import { recoveryRequest } from "../support/recovery.js";
import { DAY, launch } from "../support/server.js";

/** The rules once more, in their plainest form. Writes answer with a REST status; time is in days. */
class Model {
  names = new Map();
  day = 0;

  find(name) {
    const entry = this.names.get(name);
    return entry && this.day - entry.used <= 731 ? entry : undefined;
  }

  read(name, file) {
    const entry = this.find(name);
    if (entry?.[file]) entry.used = this.day;
    return entry?.[file];
  }

  provision(name, owner) {
    if (this.find(name)) return 409;
    this.names.set(name, { owner, key: owner.key, revision: 1, counter: 0, used: this.day });
    return 202;
  }

  write(name, signer, how, change) {
    // The library reads a name before it writes to it.
    if (how === "bound") this.read(name, "key");
    const entry = this.find(name);
    if (!entry) return 404;
    if (entry.locked && how !== "bound") return 403;
    if (change.undo && !(this.day < entry.undo?.until)) return 409;
    if (how !== "unsigned" && signer !== (change.undo ? entry.undo.owner : entry.owner)) return 403;
    const patch = this.effect(entry, how, change);
    if (typeof patch === "number") return patch;
    if (how === "bound") patch.guarded = true;
    if (how !== "unsigned" && entry.undo) patch.undo ??= undefined;
    Object.assign(entry, patch, {
      used: this.day,
      revision: entry.revision + Math.min(Object.keys(patch).length, 1),
    });
    if (!entry.key) this.names.delete(name);
    return 202;
  }

  /** `heir` is the new recovery key, or in a recovery the new owner. */
  changeRecovery(name, operation, signer, heir) {
    const entry = this.find(name);
    if ((operation === "set") === Boolean(entry.paper)) return 409;
    if (heir && [entry.owner, entry.paper].includes(heir)) return 400;
    if (signer !== (entry.paper ?? entry.owner)) return 403;
    const anew = { pki: undefined, pkiSigned: false, gua: undefined, locked: false };
    Object.assign(
      entry,
      operation === "recover" ? { ...anew, owner: heir, key: heir.key } : { paper: heir },
      {
        revision: entry.revision + 1,
        counter: entry.counter + 1,
        guarded: true,
        undo: undefined,
      },
    );
    return 202;
  }

  effect(entry, how, { file, content, remove, heir, undo, locked }) {
    const replace = (owner, key) => ({ owner, key, pki: undefined, pkiSigned: false });
    if (locked !== undefined) return { locked };
    if (undo) return replace(entry.undo.owner, entry.undo.key);
    if (heir) {
      if (how === "bound") return heir === entry.owner ? 400 : replace(heir, content);
      if (heir !== entry.owner) {
        return entry.guarded
          ? 409
          : {
              ...replace(heir, content),
              undo: { owner: entry.owner, key: entry.key, until: this.day + 30 },
            };
      }
    }
    const isSame = entry[file]?.equals(content);
    if (remove) {
      if (!entry[file]) return 404;
      if (file === "key" && entry.paper) return 409;
      return how === "bare" && !isSame
        ? 409
        : { [file]: undefined, ...(file === "pki" && { pkiSigned: true }) };
    }
    if (file === "gua" && !content.toString().startsWith("::1")) return 403;
    if (file !== "pki") return isSame && how === "bare" ? {} : { [file]: content };
    if (!content.subarray(0, 60).equals(entry.owner.exported.subarray(0, 60))) return 400;
    if (how === "unsigned")
      return isSame ? {} : entry.pki || entry.pkiSigned ? 409 : { pki: content, guarded: true };
    return isSame && how === "bare" && entry.pkiSigned
      ? {}
      : { pki: content, guarded: true, pkiSigned: true };
  }
}

test.each([0, 1, 2])(
  "random operations over every interface match the model, run %i",
  async (run) => {
    const { pick, below } = randomFrom(SEED * 10 + run);
    const one = await launch({ dnsZone: "z.test" });
    const servers = [one, await launch({ dnsZone: "z.test", databaseUrl: one.databaseUrl })];
    onTestFinished(() => Promise.all(servers.map((server) => server.stop())));
    const apis = servers.flatMap(({ url }) => Object.values(INTERFACES).map((make) => make(url)));
    const transports = servers.flatMap(({ url }) =>
      Object.values(TRANSPORTS).map((make) => make(url)),
    );
    // The servers' clocks run days ahead, so the client would take none of their epochs as current.
    const library = () => one.client({ transport: pick(transports), retries: 0, skipLog: true });
    const people = await Promise.all(
      [1, 2, 3].map(async (age) => {
        const person = await pgpKey(new Date(Date.now() - age * DAY));
        return { ...person, key: Buffer.from(person.identity.publicKey.key) };
      }),
    );
    const papers = [1, 2].map(() => ({ identity: Identity.generate() }));
    const model = new Model();
    const statusOf = (call) =>
      call.then(
        () => 202,
        (error) => REASONS[error.reason]?.status ?? 409,
      );
    const contentFor = (file, { key, exported }) =>
      concat(
        { key, pki: exported, gua: pick(["::1", "::1", "::2"]) }[file],
        pick(["", "", "\ntail"]),
      );

    /** Each gives what the server did and what the model expects. */
    const operations = {
      provision: async ({ name, spelled, person }) => [
        await statusOf(pick(servers).provision(spelled, person.identity)),
        model.provision(name, person),
      ],
      async bare({ name, spelled, person, file, content }) {
        const remove = below(4) === 0;
        const sent = (remove && pick([model.find(name)?.[file], content])) || content;
        const { status } = await pick(apis)[remove ? "delete" : "put"](
          spelled,
          file,
          sent,
          person.identity,
        );
        return [status, model.write(name, person, "bare", { file, content: sent, remove })];
      },
      async bound({ name, spelled, person, file, content }) {
        const remove = below(4) === 0;
        const call = remove
          ? library().delete(spelled, file, person.identity)
          : library().put(spelled, file, content, person.identity);
        return [
          await statusOf(call),
          model.write(name, person, "bound", { file, content, remove }),
        ];
      },
      async unsigned({ name, spelled, person }) {
        const content = contentFor("pki", person);
        return [
          (await pick(apis).put(spelled, "pki", content)).status,
          model.write(name, person, "unsigned", { file: "pki", content }),
        ];
      },
      async rotate({ name, spelled, person }) {
        const [heir, how] = [pick(people), pick(["bare", "bare", "bound"])];
        const status =
          how === "bare"
            ? (await pick(apis).put(spelled, "key", heir.key, person.identity)).status
            : await statusOf(library().rotate(spelled, person.identity, heir.identity));
        return [status, model.write(name, person, how, { heir, file: "key", content: heir.key })];
      },
      async undo({ name, spelled, person }) {
        const signer = pick([
          person,
          model.find(name)?.undo?.owner ?? person,
          model.find(name)?.undo?.owner ?? person,
        ]);
        return [
          await statusOf(library().undoRotation(spelled, signer.identity)),
          model.write(name, signer, "bound", { undo: true }),
        ];
      },
      async lock({ name, spelled, person }) {
        const locked = below(4) === 0;
        return [
          await statusOf(library()[locked ? "lock" : "unlock"](spelled, person.identity)),
          model.write(name, person, "bound", { locked }),
        ];
      },
      async recovery({ name, spelled, person }) {
        const rpc = createClient(PhonebookService, pick(transports));
        const { record } = await rpc.getRecord({ name: spelled }).catch(() => ({}));
        if (!model.read(name, "key")) return [record, undefined];
        const { paper, counter } = model.find(name);
        expect([hex(record.recoveryKey), Number(record.recoveryCounter)]).toEqual([
          paper ? hex(paper.identity.publicKey.key) : "",
          counter,
        ]);
        const operation = pick(["set", "set", "replace", "remove", "recover", "recover"]);
        const signer = below(4) ? (paper ?? person) : pick([person, ...papers]);
        const heir = { recover: pick(people), set: pick(papers), replace: pick(papers) }[operation];
        const status = await recoveryRequest(
          record,
          operation,
          signer.identity,
          heir?.identity,
        )(rpc).then(
          () => 202,
          (error) => REASONS[reasonOf(error).toLowerCase()].status,
        );
        if (status === 202) succeeded.add(operation);
        return [status, model.changeRecovery(name, operation, signer, heir)];
      },
      async get({ name, spelled, file }) {
        const { status, content } = await pick(apis).get(spelled, file);
        return [status === 404 ? undefined : content, model.read(name, file)];
      },
      async batchGet({ name, spelled, file }) {
        const { results } = await createClient(PhonebookService, pick(transports)).batchGet({
          lookups: [{ name: spelled, file: File[file.toUpperCase()] }],
        });
        const { content, reason } = results[0].outcome.value;
        return [
          content ? Buffer.from(content) : Reason[reason],
          model.read(name, file) ?? (model.find(name) ? "FILE_NOT_FOUND" : "NAME_NOT_FOUND"),
        ];
      },
      async watch({ name, spelled }) {
        for await (const { record } of library().watch([spelled])) {
          return [
            record && [record.revision, record.locked],
            model.read(name, "key") && [
              model.find(name).revision,
              Boolean(model.find(name).locked),
            ],
          ];
        }
      },
      async dns({ name, spelled }) {
        const { rcode, answers } = await dnsQuery(pick(servers), `${spelled}.z.test`, "AAAA");
        return [
          answers[0]?.data ?? rcode,
          model.read(name, "gua") ? "::1" : model.find(name) ? "NOERROR" : "NXDOMAIN",
        ];
      },
      async hkp({ name, spelled }) {
        const response = await pick(servers).fetch(`/pks/lookup?op=get&search=${spelled}`);
        return [
          // The keyserver frames packets in its own way.
          response.ok
            ? hex((await readKey({ armoredKey: await response.text() })).write())
            : undefined,
          model.read(name, "pki") && hex(model.find(name).owner.exported),
        ];
      },
      wait() {
        // Even steps keep clear of the day of grace that a use adds.
        model.day += pick([4, 4, 4, 20, 400]);
        if ([...model.names.values()].some(({ used }) => model.day - used === 732)) model.day += 4;
        for (const { clock } of servers) clock.offset = model.day * DAY;
        return [];
      },
    };

    const succeeded = new Set();
    for (let step = 0; step < 1000; step++) {
      const [name, file, operation] = [
        pick(["ann", "bo", "cy"]),
        pick(["key", "pki", "gua"]),
        pick([...Object.keys(operations), "bare", "rotate", "recovery", "recovery"]),
      ];
      const person = below(5) ? (model.find(name)?.owner ?? pick(people)) : pick(people);
      const [actual, expected] = await operations[operation]({
        name,
        spelled: pick([name, name.toUpperCase()]),
        person,
        file,
        content: contentFor(file, person),
      });
      expect(actual, `step ${step}: ${operation} on ${name}/${file}`).toEqual(expected);
      if (actual === 202) succeeded.add(operation);
    }
    expect([...succeeded]).toEqual(
      expect.arrayContaining([
        "provision",
        "bare",
        "bound",
        "unsigned",
        "rotate",
        "lock",
        "set",
        "recover",
      ]),
    );
  },
  240_000,
);
