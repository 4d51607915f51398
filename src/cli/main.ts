#!/usr/bin/env node
import { exitCodeFor, report } from "./failure.js";
import { followLauncher, Interrupted } from "./lifetime.js";
import { endWhenOutputFails } from "./output.js";
import { createProgram } from "./program.js";

// An empty variable, as a template or an env file leaves it, is one that is not set.
for (const [name, value] of Object.entries(process.env)) {
  if (value === "" && /^(DENSYS_|DATABASE_URL$)/.test(name)) delete process.env[name];
}

endWhenOutputFails();
followLauncher();

const program = createProgram();
try {
  await program.parseAsync();
} catch (error) {
  report(error, program.opts().json === true || process.argv.at(-1) === "--json");
  if (error instanceof Interrupted) error.endProcess();
  process.exitCode = exitCodeFor(error);
}
