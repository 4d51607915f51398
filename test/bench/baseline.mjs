// The most that Node's HTTP server can do: `node baseline.mjs PORT` answers everything alike.
import { createServer } from "node:http";

// As densys does, it answers with a string and makes no timer for each request.
const reply = "\0".repeat(64);
const answer = (_request, response) => response.end(reply, "latin1");
createServer({ keepAliveTimeout: 0 }, answer).listen(process.argv[2], "::1");
