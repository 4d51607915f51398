import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { expect, test } from "vitest";
import { LogService } from "../../gen/densys/v1/log_pb.js";
import { parsePolicy } from "../../src/protocol/log/policy.js";
import { fromWireProof, openEpoch, openName } from "../../src/protocol/log/proof.js";
import { serveLog } from "../support/log-server.js";
import { MemoryLog, seedOf, stateOf, witnessKey } from "../support/memory-log.js";

test("a proof crosses the wire whole", async () => {
  const log = new MemoryLog({ witnesses: [witnessKey("w")] });
  log.record("alice", stateOf(seedOf(1))).record("bob", stateOf(seedOf(2)));
  log.record("alice").epoch();
  const { url } = await serveLog(log.fork());
  const rpc = createClient(
    LogService,
    createConnectTransport({ baseUrl: url, httpVersion: "1.1" }),
  );
  const policy = parsePolicy(await (await fetch(`${url}/log/policy`)).text());
  const kinds = { alice: "deleted", bob: "provisioned", carol: undefined };
  for (const [name, kind] of Object.entries(kinds)) {
    const answer = await rpc.prove({ name });
    const epoch = openEpoch(policy, answer.epoch);
    expect(epoch.hasQuorum).toBe(true);
    expect(openName(epoch, name, fromWireProof(answer.proof)).latest?.record.kind).toBe(kind);
  }
});
