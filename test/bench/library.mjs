// What the library really sends, so that the load tools can send the same.
import { deepStrictEqual } from "node:assert";
import { once } from "node:events";
import { createServer, request as forward } from "node:http";
import { Densys, Identity } from "../../dist/src/client/index.js";
import { INVITE } from "./servers.mjs";

/** As `rpc_first_look` in request.lua makes them. */
export const FIRST_LOOK = ["PhonebookService/GetRecord", "LogService/BatchProve"];

/** Watches a client that knows the log take a first look at a name. Gives its header lines. */
export async function libraryHeaders({ url, port }) {
  let seen = [];
  const relay = createServer((request, response) => {
    seen.push(request);
    const { method, url: path, headers } = request;
    const passOn = (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    request.pipe(forward({ host: "::1", port, method, path, headers }, passOn));
  });
  await once(relay.listen(0, "::1"), "listening");
  try {
    const owner = new Densys({ server: url });
    const reader = new Densys({ server: `http://[::1]:${relay.address().port}` });
    for (const name of ["known", "stranger"]) {
      await owner.provision(name, Identity.generate(), { inviteToken: INVITE });
      // This waits for the log, so the reader does not have to.
      await new Densys({ server: url }).resolve(name);
      seen = [];
      await reader.resolve(name);
    }
  } finally {
    relay.close().closeAllConnections();
  }
  deepStrictEqual(
    seen.map(({ method, url }) => `${method} ${url}`),
    FIRST_LOOK.map((method) => `POST /densys.v1.${method}`),
    "the library's first look is not the benchmark's; change FIRST_LOOK and request.lua",
  );
  return Object.entries(seen[0].headers)
    .filter(([name]) => !["host", "content-length"].includes(name))
    .map(([name, value]) => `${name}: ${value}\r\n`)
    .join("");
}
