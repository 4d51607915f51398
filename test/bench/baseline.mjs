// The two Node baselines: `node baseline.mjs constant|connect PORT`.
import { createServer } from "node:http";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { PhonebookService } from "../../dist/gen/densys/v1/phonebook_pb.js";

const [kind, port] = process.argv.slice(2);
const reply = Buffer.alloc(64);
const handlers = {
  constant: (_request, response) => response.end(reply),
  connect: connectNodeAdapter({
    routes: (router) => router.rpc(PhonebookService.method.get, () => ({})),
  }),
};
createServer(handlers[kind]).listen(port, "::1");
