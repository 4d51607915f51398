import { availableParallelism } from "node:os";
import { Piscina } from "piscina";
import { packagePath } from "../../package-root.js";

/** Threads start when there is work and end when there is none. `file` is below src/phonebook. */
export function createPool(file: string): Piscina {
  return new Piscina({
    filename: packagePath("dist/src/phonebook", file),
    // Piscina would load the file with require(), and Node 20 aborts the whole process if a thread
    // is stopped in the middle of that. With this flag it falls back on import().
    execArgv: ["--no-experimental-require-module"],
    minThreads: 0,
    maxThreads: Math.min(Math.max(availableParallelism() - 1, 1), 4),
    idleTimeout: 60_000,
    recordTiming: false,
  });
}
