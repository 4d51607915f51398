// The most that Node's HTTP server can do: `node baseline.mjs PORT`.
import { createServer } from "node:http";

const reply = Buffer.alloc(64);
createServer((_request, response) => response.end(reply)).listen(process.argv[2], "::1");
