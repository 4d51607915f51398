import { enveloped, GRPC_HEADERS } from "./grpc.mjs";
import { CONNECTIONS, execute, inputFile } from "./load.mjs";

/** Takes what `grpc` takes, but sends the first message again and again. */
export async function h2load(seconds, { port, path, nextMessage, leastBytes }) {
  const { stdout } = await execute("h2load", [
    `--clients=${CONNECTIONS}`,
    `--duration=${seconds}`,
    `--data=${inputFile("message", enveloped(nextMessage()))}`,
    ...Object.entries(GRPC_HEADERS).map(([name, value]) => `--header=${name}: ${value}`),
    `http://[::1]:${port}${path}`,
  ]);
  const figure = (pattern) => Number(pattern.exec(stdout)[1]);
  const requests = figure(/(\d+) done/);
  const withMessage = Math.floor(figure(/\((\d+)\) data/) / leastBytes);
  return {
    requests,
    rate: figure(/([\d.]+) req\/s/),
    errors: Math.max(requests - withMessage, requests - figure(/(\d+) succeeded/)),
  };
}
