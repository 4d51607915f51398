// Times `densys audit` on a made-up log that is served from memory:
//
//     node test/bench/audit.mjs [names] [names in each epoch]
import { spawn } from "node:child_process";
import { hash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { GrowingMap } from "../../dist/src/audit/growing-map.js";
import { leafHashes, rootOfTile } from "../../dist/src/audit/sha256.js";
import { signCheckpoint } from "../../dist/src/protocol/log/checkpoint.js";
import { encodeEntry } from "../../dist/src/protocol/log/entry.js";
import { formatVerifierKey, noteSigner } from "../../dist/src/protocol/log/note.js";
import { encodeBundle, parseTilePath, tileHashReader } from "../../dist/src/protocol/log/tiles.js";
import { edgeOf, rootOfEdge } from "../../dist/src/protocol/log/tree.js";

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

const USAGE = `process.on("exit", () => {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  const [wall, cpu] = [process.uptime(), (userCPUTime + systemCPUTime) / 1e6].map(Math.round);
  console.log(wall, "s,", cpu, "s of processor time,", Math.round(maxRSS / 1024), "MB at most");
})`;
const home = mkdtempSync(join(tmpdir(), "densys-bench-"));
const command = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));
const env = { DENSYS_HOME: home, DENSYS_SERVER: `http://127.0.0.1:${server.address().port}` };
for (const run of ["The first audit:", "The next audit:"]) {
  console.log(run);
  const args = ["--import", `data:text/javascript,${encodeURIComponent(USAGE)}`, command, "audit"];
  const [code] = await once(spawn(process.execPath, args, { env, stdio: "inherit" }), "exit");
  if (code !== 0) process.exitCode = 1;
}
server.close();
rmSync(home, { recursive: true });
