import { expect, onTestFinished } from "vitest";
import { tempDir } from "../support/files.js";
import { MemoryLog, seedOf, stateOf } from "../support/memory-log.js";
import { CLI, eventually, start } from "../support/processes.js";

/** A log of a few names, and of `changes` more entries for them. */
export function logOf(changes = 0, options = {}) {
  const log = new MemoryLog(options);
  for (let index = 0; index < 3 + changes; index++) {
    log.record(`name-${index % 3}`, stateOf(seedOf(index)));
    if (index % 200 === 0) log.epoch();
  }
  log.epoch();
  return log;
}

/** The lies that a replay proves, each with the words that name it. */
export const FALSE_ENTRIES = {
  "false map": (log) => log.epoch({ shown: log.fork().record("name-0", stateOf(seedOf("thief"))) }),
  "second VRF key": (log) => log.epoch({ vrfKey: seedOf("second") }),
  "unknown kind": (log) => log.append(Uint8Array.of(9)),
};

/** Starts `densys witness` as a process of its own, and waits until it serves. */
export async function spawnWitness(log, { dir = tempDir(), port = 0 } = {}) {
  const flags = ["--name", "witness.test", "--log", log, "--dir", dir, "--port", `${port}`];
  const witness = start([...CLI, "witness", ...flags, "--json"]);
  onTestFinished(() => witness.stop("SIGKILL"));
  await eventually(() => expect(witness.code !== undefined || witness.stdout !== "").toBe(true));
  expect(witness.code, witness.stderr).toBeUndefined();
  return Object.assign(witness, JSON.parse(witness.stdout), { dir });
}

export async function addCheckpoint({ url }, body) {
  const response = await fetch(`${url}/add-checkpoint`, { method: "POST", body });
  return { status: response.status, headers: response.headers, text: await response.text() };
}

export async function requestFor(log, oldSize, { checkpoint, size } = log.published) {
  const proof = await log.consistency(oldSize, size);
  const lines = [`old ${oldSize}`, ...proof.map((hash) => Buffer.from(hash).toString("base64"))];
  return `${lines.join("\n")}\n\n${checkpoint}`;
}
