#!/usr/bin/env node
import { withSshArgumentsApart } from "./commands/devices/ssh.js";
import { exitCodeFor, report } from "./io/failure.js";
import { followLauncher, Interrupted } from "./io/lifetime.js";
import { endWhenOutputFails } from "./io/output.js";
import { systemFetch } from "./io/system-fetch.js";
import { createProgram } from "./program.js";

// An empty variable, as a template or an env file leaves it, is one that is not set.
for (const [name, value] of Object.entries(process.env)) {
  if (value === "" && /^(DENSYS_|DATABASE_URL$)/.test(name)) delete process.env[name];
}

endWhenOutputFails();
followLauncher();
// Here, so that no request of any command can miss it.
globalThis.fetch = systemFetch(fetch);

const program = createProgram();
try {
  await program.parseAsync(withSshArgumentsApart(program, process.argv.slice(2)), { from: "user" });
} catch (error) {
  report(error, program.opts().json === true || process.argv.at(-1) === "--json");
  if (error instanceof Interrupted) error.endProcess();
  process.exitCode = exitCodeFor(error);
}
