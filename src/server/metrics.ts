import { collectDefaultMetrics } from "prom-client";
import { type Handler, send, sendError, sendText } from "./http/exchange.js";
import { HttpListener } from "./http/listener.js";
import type { Telemetry } from "./telemetry.js";

/** Prometheus metrics, on a port of their own so that they are never public by accident. */
export async function listenForMetrics(
  { registry }: Telemetry,
  hosts: string[],
  port: number,
): Promise<{ port: number; close(): Promise<void> }> {
  collectDefaultMetrics({ register: registry });
  const serve: Handler = (request, response) => {
    if (request.url !== "/metrics") return sendText(response, 404, "metrics are at /metrics");
    registry.metrics().then(
      // Without the usual CORS header, so that no web page can read them off a loopback port.
      (text) => send(response, 200, { "content-type": registry.contentType }, text),
      (error) => sendError(response, error),
    );
  };
  const listener = new HttpListener(serve, undefined, () => true);
  return {
    port: await listener.listen(hosts, port, "DENSYS_METRICS"),
    close: () => listener.drain(),
  };
}
