// Times `densys audit` on a made-up log that is served from memory:
//
//     node test/bench/audit.mjs [names] [names in each epoch]
import { hash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { GrowingMap } from "../../dist/src/audit/replica/growing-map.js";
import { leafHashes, rootOfTile } from "../../dist/src/audit/replica/sha256.js";
import { signCheckpoint } from "../../dist/src/protocol/log/checkpoint.js";
import { encodeEntry } from "../../dist/src/protocol/log/entry.js";
import { formatVerifierKey, noteSigner } from "../../dist/src/protocol/log/note.js";
import { encodeBundle, parseTilePath, tileHashReader } from "../../dist/src/protocol/log/tiles.js";
import { edgeOf, rootOfEdge } from "../../dist/src/protocol/log/tree.js";
import { timeAudits } from "./log-costs.mjs";

const [names = 1_000_000, inEachEpoch = 1] = process.argv.slice(2).map(Number);
const [map, vrfKey, tiles] = [new GrowingMap(), randomBytes(32), { entries: [], 0: [] }];
let [size, waiting] = [0, []];

function closeBundle() {
  tiles.entries.push(encodeBundle(waiting));
  tiles[0].push(leafHashes(waiting));
  waiting = [];
}

function append(entry) {
  size++;
  if (waiting.push(encodeEntry(entry)) === 256) closeBundle();
}

for (let name = 1; name <= names; name++) {
  const label = hash("sha256", `${name}`, "buffer");
  map.extend(label, label);
  append({ kind: "change", label, recordHash: label });
  if (name % inEachEpoch === 0 || name === names)
    append({ kind: "epoch", time: new Date(), vrfKey, mapRoot: map.root() });
}
closeBundle();
for (let level = 1; level < 4; level++) {
  const roots = tiles[level - 1].filter(({ length }) => length === 256 * 32).map(rootOfTile);
  tiles[level] = Array.from({ length: Math.ceil(roots.length / 256) }, (_, index) =>
    Buffer.concat(roots.slice(256 * index, 256 * index + 256)),
  );
}

const tileOf = ({ level, index }) => tiles[level][index];
const edge = await tileHashReader(size, async (wanted) => wanted.map(tileOf))(edgeOf(size));
const log = noteSigner("log", "bench", randomBytes(32));
const server = createServer(({ url }, response) => {
  const file = url.split("/").slice(3).join("/");
  if (file === "") response.end(`log ${formatVerifierKey(log)}\nquorum none\n`);
  else if (file === "checkpoint")
    response.end(signCheckpoint(log, { size, root: rootOfEdge(edge) }));
  else response.end(tileOf(parseTilePath(file)));
});
await once(server.listen(0, "127.0.0.1"), "listening");

console.table(await timeAudits(`http://127.0.0.1:${server.address().port}`));
server.close();
