import "./world.js";
import { play } from "./sequence.js";

// Plays the sequences from one seed up to another, and prints as JSON how the first one failed, or
// else how many met each case.

const [first, count] = process.argv.slice(2).map(Number);
const met = {};
let failure;
for (let seed = first; seed < first + count && !failure; seed++) {
  const result = await play(seed);
  if (result.violation && process.env.ALL) { const k = result.violation.slice(0, 60); (met[k] ??= []).push(seed); if (met[k].length <= process.env.ALL) console.error(seed, result.violation, "\n" + result.steps.map((s) => s.slice(0, 130)).join("\n"), "\n"); } else if (result.violation) failure = { seed, ...result };
  for (const one of result.met ?? []) met[one] = (met[one] ?? 0) + 1;
}
console.log(process.env.ALL ? met : JSON.stringify({ failure, met }, null, 1));
