#!/usr/bin/env node
import { exitCodeFor, report } from "./failure.js";
import { createProgram } from "./program.js";

// An empty variable, as a template or an env file leaves it, is one that is not set.
for (const [name, value] of Object.entries(process.env)) {
  if (value === "" && /^(DENSYS_|DATABASE_URL$)/.test(name)) delete process.env[name];
}

// The reader has gone, as `head` does. That is no failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") report(error, false);
  process.exit(error.code === "EPIPE" ? 0 : 1);
});

const program = createProgram();
try {
  await program.parseAsync();
} catch (error) {
  report(error, program.opts().json === true || process.argv.at(-1) === "--json");
  process.exitCode = exitCodeFor(error);
}
