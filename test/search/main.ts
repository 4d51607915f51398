import "./world.js";
import { play } from "./sequence.js";

// Plays the sequences from one seed up to another, and prints as JSON how the first one failed, or
// else how many met each case.

const [first, count] = process.argv.slice(2).map(Number);
const met = {};
let failure;
for (let seed = first; seed < first + count && !failure; seed++) {
  const result = await play(seed);
  if (result.violation) failure = { seed, ...result };
  for (const one of result.met ?? []) met[one] = (met[one] ?? 0) + 1;
}
console.log(JSON.stringify({ failure, met }, null, 1));
