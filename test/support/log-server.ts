import { createServer } from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { onTestFinished } from "vitest";
import { LogService } from "../../gen/densys/v1/log_pb.js";
import { PhonebookService } from "../../src/client/index.js";
import { toWireProof } from "../../src/protocol/log/proof.js";
import { parseTilePath } from "../../src/protocol/log/tiles.js";
import { foldName } from "../../src/protocol/names/name.js";

/**
 * Serves a MemoryLog over RPC and as files, and passes phonebook calls on to `real`. A test may set
 * `log` to another log, or to undefined for none. It takes over a method of either service with
 * `instead[method] = (request, honest) => response`, and a file with
 * `instead.file = (path, honestBytes) => bytes, or a status`.
 */
export async function serveLog(log, real) {
  const served = { log, instead: {}, paths: [] };
  const answers = {
    getPolicy: (log) => ({ policy: log.policy }),
    prove: async (log, { name, knownSize }) => ({
      proof: toWireProof(log.proveName(name)),
      epoch: await log.proveEpoch(Number(knownSize)),
    }),
    batchProve: async (log, { names, knownSize }) => ({
      results: names.map((name) => ({
        outcome: { case: "proof", value: toWireProof(log.proveName(name)) },
      })),
      epoch: await log.proveEpoch(Number(knownSize)),
    }),
    getChain: (log, { name, afterVersion }) => ({
      links: (log.published.records.get(foldName(name)) ?? [])
        .slice(Number(afterVersion), Number(afterVersion) + 100)
        .map((value) => ({ content: { case: "record", value } })),
    }),
    async proveConsistency(log, { oldSize, newSize }) {
      if (newSize > log.entries.length) throw new ConnectError("too long", Code.InvalidArgument);
      return { consistency: await log.consistency(Number(oldSize), Number(newSize)) };
    },
  };
  const fromLog = async (method, request) => {
    if (served.log) return answers[method](served.log, request);
    throw new ConnectError("no log", Code.Unimplemented);
  };
  const fromReal = (method, request) =>
    real.rpc[method](request).catch(({ rawMessage, code, details }) => {
      throw Object.assign(new ConnectError(rawMessage, code), { details });
    });
  const implement = ({ methods }, answer) =>
    Object.fromEntries(
      methods
        .filter(({ methodKind }) => methodKind === "unary")
        .map(({ localName }) => [
          localName,
          (request) => {
            const honest = () => answer(localName, request);
            return served.instead[localName]?.(request, honest) ?? honest();
          },
        ]),
    );
  const server = createServer(
    connectNodeAdapter({
      routes: (router) =>
        router.service(LogService, implement(LogService, fromLog)).service(PhonebookService, {
          ...implement(PhonebookService, fromReal),
          watch: (request) => served.instead.watch(request),
        }),
      async fallback({ url: path }, response) {
        served.paths.push(path);
        const honest = (served.log && fileOf(served.log, path)) ?? 404;
        const file = (await served.instead.file?.(path, honest)) ?? honest;
        if (typeof file === "number") response.writeHead(file).end();
        else response.end(file);
      },
    }),
  );
  await new Promise((listening) => server.listen(0, "::1", listening));
  const stop = () => server.close().closeAllConnections();
  onTestFinished(stop);
  return Object.assign(served, { url: `http://[::1]:${server.address().port}`, stop });
}

function fileOf(log, path) {
  if (path === "/log/policy") return log.policy;
  const [, file = ""] = path.split(`/log/${log.id}/`);
  if (file === "checkpoint") return log.published?.checkpoint;
  const tile = parseTilePath(file);
  return tile && log.tile(tile);
}
