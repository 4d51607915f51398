import { createServer } from "node:http";
import { collectDefaultMetrics } from "prom-client";
import { type Bound, bindAll, listenTcp } from "./bind.js";
import { sendError, sendText } from "./http/exchange.js";
import type { Telemetry } from "./telemetry.js";

/** Prometheus metrics, on a port of their own so that they are never public by accident. */
export function listenForMetrics(
  { registry }: Telemetry,
  hosts: string[],
  port: number,
): Promise<Bound> {
  collectDefaultMetrics({ register: registry });
  const open = (host: string, chosen: number): Promise<Bound> => {
    const server = createServer((request, response) => {
      if (request.url !== "/metrics") return sendText(response, 404, "metrics are at /metrics");
      registry.metrics().then(
        // Without the usual CORS header, so that no web page can read them off a loopback port.
        (text) => response.writeHead(200, { "content-type": registry.contentType }).end(text),
        (error) => sendError(response, error),
      );
    });
    return listenTcp(server, host, chosen);
  };
  return bindAll({ hosts, port, setting: "DENSYS_METRICS" }, [open]);
}
