import { EventEmitter, once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { expect, onTestFinished } from "vitest";
import { addCheckpoint, spawnWitness } from "../audit/scene.js";
import { tempDir, tempFile } from "../support/files.js";
import { freePort, spawnServer } from "../support/processes.js";
import { INVITE } from "../support/server.js";

/** A process that can be killed and started again at the same address. */
async function restartable(spawn) {
  const lives = [await spawn()];
  const kill = () => lives.at(-1).stop("SIGKILL");
  onTestFinished(kill);
  return { url: lives[0].url, lives, kill, start: async () => lives.push(await spawn()) };
}

/** Notes each checkpoint on its way to the witness, which sees them before they are published. */
async function relayTo(witness) {
  const [checkpoints, statuses, events] = [new Set(), new Set(), new EventEmitter()];
  const relay = createServer(async (request, response) => {
    try {
      const body = await text(request);
      checkpoints.add(body.slice(body.indexOf("\n\n") + 2));
      events.emit("asked");
      const answer = await addCheckpoint(witness, body);
      statuses.add(answer.status);
      response.writeHead(answer.status, { "content-type": answer.headers.get("content-type") });
      response.end(answer.text);
    } catch {
      response.destroy();
    }
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void relay.close().closeAllConnections());
  return { url: `http://127.0.0.1:${relay.address().port}`, checkpoints, statuses, events };
}

/** Two servers on one database, and the witness that each of their epochs needs. */
export async function witnessedServers(DATABASE_URL) {
  const [ports, place] = [
    [await freePort(), await freePort()],
    { dir: tempDir(), port: await freePort() },
  ];
  const witness = await restartable(() => spawnWitness(`http://[::1]:${ports[0]}`, place));
  const relay = await relayTo(witness);
  const line = witness.lives[0].policyLine.split(" ").slice(0, 3).join(" ");
  const env = {
    DATABASE_URL,
    DENSYS_INVITE_TOKEN: INVITE,
    DENSYS_RATE_LIMIT: "off",
    DENSYS_WITNESS_POLICY: tempFile(`${line} ${relay.url}\nquorum witness.test\n`),
  };
  const servers = await Promise.all(
    ports.map((port) => restartable(() => spawnServer({ ...env, DENSYS_PORT: `${port}` }))),
  );
  return {
    servers,
    witness: {
      ...witness,
      shown: relay.checkpoints,
      /** Resolves when an epoch is sealed, and is not yet cosigned or published. */
      isAsked: () => once(relay.events, "asked", { signal: AbortSignal.timeout(60_000) }),
      expectNoComplaint() {
        expect([...relay.statuses], "the witness's answers").not.toContain(422);
        expect(witness.lives.map(({ stderr }) => stderr).join("")).not.toContain("evidence");
      },
    },
  };
}
