import { createServer } from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { onTestFinished } from "vitest";
import { PhonebookService } from "../../src/client/index.js";

/**
 * A server that passes calls on to a real one, except those that a test takes over by setting
 * `instead[method] = (request, honest) => response`.
 */
export async function meddlingServer(real) {
  const instead = {};
  const methods = PhonebookService.methods.filter(({ methodKind }) => methodKind === "unary");
  const implementation = Object.fromEntries(
    methods.map(({ localName }) => [
      localName,
      (request) => {
        const honest = () => real.rpc[localName](request).catch(passOn);
        return instead[localName]?.(request, honest) ?? honest();
      },
    ]),
  );
  const server = createServer(
    connectNodeAdapter({ routes: (router) => router.service(PhonebookService, implementation) }),
  );
  await new Promise((listening) => server.listen(0, "::1", listening));
  onTestFinished(() => server.close().closeAllConnections());
  return { instead, url: `http://[::1]:${server.address().port}` };
}

/** What a client sees when a gateway loses the reply. */
export const lostReply = () => new ConnectError("bad gateway", Code.Unavailable);

function passOn({ rawMessage, code, details }) {
  throw Object.assign(new ConnectError(rawMessage, code), { details });
}
