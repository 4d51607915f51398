import { create, toJsonString } from "@bufbuild/protobuf";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../gen/grpc/reflection/v1/reflection_pb.js";
import { Identity, PhonebookService } from "../../src/client/index.js";
import { Arrivals } from "../../src/phonebook/limits/arrivals.js";
import { refuseAfterPause } from "../../src/phonebook/limits/gate.js";
import { foldName } from "../../src/protocol/names/name.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { Telemetry } from "../../src/server/base/telemetry.js";
import { Database } from "../../src/store/connection/database.js";
import { Writes } from "../../src/store/names/writes.js";
import { bareSign } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { openCall, rawCall, WAYS } from "../support/raw-call.js";
import { recoveryRequest } from "../support/recovery.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";

const server = useServer();
const methods = PhonebookService.method;
const jsonOf = ({ input }, fields) => toJsonString(input, create(input, fields));
const recordOf = async (name) => (await server.rpc.getRecord({ name })).record;
const statusOf = async (name) => (await server.fetch(`/${name}/key`)).status;
const provisioning = (name) => ({
  name,
  key: Identity.generate().publicKey.key,
  inviteToken: INVITE,
});

function spyOn(object, method) {
  const spy = vi.spyOn(object, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

describe.each(WAYS)("$protocol over HTTP/$version $query", (way) => {
  const call = (method, fields, timeoutMs) =>
    rawCall(server.url, way, method, jsonOf(method, fields), { timeoutMs });

  test("streams end with their deadline", async () => {
    const options = { timeoutMs: 300 };
    const outcomes = [
      call(methods.watch, { names: ["watched"] }, options.timeoutMs),
      call(Health.method.watch, {}, options.timeoutMs),
    ];
    if (way.version === 2) {
      const open = openCall(server.url, way, ServerReflection.method.serverReflectionInfo, options);
      open.stream.write(open.frame('{"listServices":""}'));
      outcomes.push(open.outcome());
    }
    for (const { code } of await Promise.all(outcomes)) expect(code).toBe("DeadlineExceeded");
    await eventually(() => expect(server.phonebook.watchedNames).toBe(0));
  });

  test("a call in time is answered, and one with no time left is not begun", async () => {
    const [early, late] = [uniqueName(), uniqueName()];
    expect((await call(methods.provision, provisioning(early), 99_999_999)).code).toBe("OK");
    const finished = spyOn(Telemetry.prototype, "finished");
    const provision = spyOn(server.phonebook, "provision");
    expect((await call(methods.provision, provisioning(late), 0)).code).toBe("DeadlineExceeded");
    expect(provision).not.toHaveBeenCalled();
    expect(finished).toHaveBeenCalledOnce();
  });

  test("a slow body is not waited for, nor acted on when it comes", async () => {
    const name = uniqueName();
    const open = openCall(server.url, way, methods.provision, { timeoutMs: 30 });
    const body = Buffer.from(open.frame(jsonOf(methods.provision, provisioning(name))));
    open.stream.write(body.subarray(0, 20));
    await open.responded;
    open.stream.end(body.subarray(20));
    expect((await open.outcome()).code).toBe("DeadlineExceeded");
    expect(await statusOf(name)).toBe(404);
  });

  test("a deadline that passes in a rate limit's pause is the answer", async () => {
    spyOn(Arrivals.prototype, "charge").mockImplementationOnce(() => refuseAfterPause("checks", 1));
    const { code } = await call(methods.provision, provisioning(uniqueName()), 20);
    expect(code).toBe("DeadlineExceeded");
  });
});

async function bound({ name, identity }, change, successor) {
  const { registrationId, revision } = await recordOf(name);
  const next = { name, registrationId, revision: Number(revision) + 1 };
  const statement = encodeStatement(next, change);
  const signature = bareSign(identity, statement);
  const boundSignature = { registrationId, revision: revision + 1n, signature };
  return {
    name,
    ...change,
    boundSignature,
    authorization: { case: "boundSignature", value: boundSignature },
    newKeySignature: successor && bareSign(successor, statement),
  };
}

const putGua = async (owner) => ({
  ...(await bound(owner, { operation: "put", file: "gua", content: Buffer.from("::1") })),
  file: 3,
});

/** One write for each way in which the store commits. */
const WRITES = {
  provision: () => provisioning(uniqueName()),
  put: putGua,
  setLock: async (owner) => ({ ...(await bound(owner, { operation: "lock" })), locked: true }),
  delete: async (owner) => ({
    ...(await bound(owner, { operation: "delete", file: "key" })),
    file: 1,
  }),
  async rotate(owner) {
    const heir = Identity.generate();
    const change = { operation: "rotate", scheme: "ed25519", content: heir.publicKey.key };
    return { ...(await bound(owner, change, heir)), scheme: 1 };
  },
  async setRecoveryKey({ name, identity }) {
    const send = recoveryRequest(await recordOf(name), "set", identity, Identity.generate());
    return send({ setRecoveryKey: (fields) => fields });
  },
};

describe.each(WAYS.filter(({ protocol }) => protocol === "grpc"))("behind a lock $query", (way) => {
  const cases = Object.keys(WRITES).map((kind) => [kind, kind === "provision" ? "table" : "row"]);
  test.each([...cases, ["put", "table"]])("%s is not carried out late: %s", async (kind, lock) => {
    const owner = await server.provision();
    const json = jsonOf(methods[kind], await WRITES[kind](owner));
    const call = (timeoutMs) => rawCall(server.url, way, methods[kind], json, { timeoutMs });
    const operation = { provision: "provision", setRecoveryKey: "changeRecovery" }[kind] ?? "write";
    const work = spyOn(server.phonebook, operation);
    await server.sql((sql) =>
      sql.begin(async (held) => {
        if (lock === "table") await held`lock table names in share mode`;
        else await held`select from names where name = ${owner.name} for update`;
        expect((await call(250)).code).toBe("DeadlineExceeded");
        // Postgres counts the time that is left from when the statement reaches it, a little later.
        await held`select pg_sleep(0.5)`;
      }),
    );
    await Promise.allSettled(work.mock.results.map(({ value }) => value));
    expect((await recordOf(owner.name)).revision).toBe(1n);
    expect((await call(5000)).code).toBe("OK");
  });
});

test("a write whose deadline passes in a batch's queue is left out, and the others commit", async () => {
  const owners = await Promise.all([1, 2, 3].map(() => server.provision()));
  const { update } = Writes.prototype;
  const alone = spyOn(Database.prototype, "commitBefore");
  const queued = [];
  // All three join one batch, and the second is late by the time that starts.
  spyOn(Writes.prototype, "update").mockImplementation(async function (checked, patch) {
    await new Promise((go) => queued.push(go) === 3 && queued.forEach((each) => void each()));
    const isLate = checked.name === foldName(owners[1].name);
    return update.call(this, checked, patch, isLate ? performance.now() : Infinity);
  });
  const requests = await Promise.all(owners.map(putGua));
  await Promise.allSettled(requests.map((request) => server.rpc.put(request)));
  const records = await Promise.all(owners.map(({ name }) => recordOf(name)));
  expect(records.map(({ revision }) => revision)).toEqual([2n, 1n, 2n]);
  expect(alone).toHaveBeenCalledOnce();
});
