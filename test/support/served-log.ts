import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { expect } from "vitest";
import { LogService } from "../../gen/densys/v1/log_pb.js";
import { openCheckpoint } from "../../src/protocol/log/checkpoint.js";
import { decodeEntry } from "../../src/protocol/log/entry.js";
import { EMPTY_CHAIN, extendChain, mapHash } from "../../src/protocol/log/map.js";
import { keyIdOf } from "../../src/protocol/log/note.js";
import { parsePolicy } from "../../src/protocol/log/policy.js";
import { fromWireProof, openEpoch, openName } from "../../src/protocol/log/proof.js";
import { decodeRecord } from "../../src/protocol/log/record.js";
import { decodeBundle, tileAt, tilePath } from "../../src/protocol/log/tiles.js";
import { TreeEdge } from "../../src/protocol/log/tree.js";
import { foldName } from "../../src/protocol/names/name.js";
import { hex } from "./files.js";
import { eventually } from "./processes.js";

const waitingFor = (names) => (sql) =>
  sql`select from log_queue where name = any(${names.map(foldName)}::text[])`;

/** A server's log, read with the protocol's rules alone and without the library. */
export function logOf({ url, sql, select = sql, catchUp }) {
  const rpc = createClient(
    LogService,
    createConnectTransport({ baseUrl: url, httpVersion: "1.1" }),
  );
  const policy = async () => parsePolicy((await rpc.getPolicy({})).policy);
  const base = async () => `${url}/log/${keyIdOf((await policy()).logs[0].key)}`;

  async function proveAll(names) {
    // On a busy machine, an epoch can take longer than a request waits for it.
    await catchUp?.();
    if (select)
      await eventually(async () => expect(await select(waitingFor(names))).toHaveLength(0));
    const answer = await rpc.batchProve({ names });
    const epoch = openEpoch(await policy(), answer.epoch);
    return answer.results.map(({ outcome }, index) => {
      if (outcome.case === "refusal") throw new Error(outcome.value.message);
      const proven = openName(epoch, foldName(names[index]), fromWireProof(outcome.value));
      return { epoch, ...proven, record: proven.latest?.record };
    });
  }

  return {
    rpc,
    policy,
    base,
    proveAll,
    prove: async (name) => (await proveAll([name]))[0],

    /** The kind of each record of the name, once its changes are in the log. */
    async kinds(name) {
      await proveAll([name]);
      const { links } = await rpc.getChain({ name });
      return links.map(({ content }) =>
        content.case === "record" ? decodeRecord(content.value).kind : "erased",
      );
    },

    /**
     * Checks the public files against the checkpoint, the last map root and any `earlier`
     * checkpoints, and gives the changes.
     */
    async replay(earlier = []) {
      const get = async (path) =>
        Buffer.from(await (await fetch(`${files}/${path}`)).arrayBuffer());
      const [files, { logs }] = [await base(), await policy()];
      const { size, root } = openCheckpoint(String(await get("checkpoint")), [logs[0].key]);
      const [tree, entries, leaves] = [new TreeEdge(), [], new Map()];
      const roots = new Map(earlier.map((head) => [head.size, undefined]));
      const append = (entry) => {
        const [hash] = tree.append(entry);
        if (roots.has(entries.push(decodeEntry(entry))))
          roots.set(entries.length, hex(tree.head().root));
        return hash;
      };
      for (let index = 0; index * 256 < size; index++) {
        const bundle = decodeBundle(await get(tilePath(tileAt("entries", index, size))));
        const hashes = bundle.map(append);
        expect(hex(await get(tilePath(tileAt(0, index, size))))).toBe(hashes.map(hex).join(""));
      }
      expect(hex(tree.head().root)).toBe(hex(root));
      expect(
        earlier.filter((head) => roots.get(head.size) !== hex(head.root)),
        "checkpoints of another history",
      ).toEqual([]);
      const changes = entries.filter(({ kind }) => kind === "change");
      for (const { label, recordHash } of changes) {
        const chain = extendChain(leaves.get(hex(label)) ?? EMPTY_CHAIN, recordHash);
        leaves.set(hex(label), { label, ...chain });
      }
      expect(hex(entries.at(-1).mapRoot)).toBe(hex(mapHash([...leaves.values()])));
      return changes;
    },
  };
}

/** Puts names straight into the database. Unless `queued`, as if they were from before the log. */
export function insertNames(sql, prefix, count, { queued = false } = {}) {
  return sql.begin(async (transaction) => {
    if (!queued) await transaction`set local densys.restoring = on`;
    await transaction`
      insert into names (name, display_name, revision, created_at, expires_at, folded_skeleton, scheme, registration_id, key)
      select ${prefix} || n, ${prefix} || n, 1, now(), now() + '700 days', n, 'ed25519',
        decode(md5(n::text), 'hex'), sha256(int4send(n))
      from generate_series(1, ${count}::int) as n`;
  });
}
