import { collectDefaultMetrics } from "prom-client";
import type { Phonebook } from "../phonebook/phonebook.js";
import { type Handler, send, sendError, sendText } from "./base/exchange.js";
import type { Telemetry } from "./base/telemetry.js";
import { HttpListener } from "./http/listener.js";

export function addGauges(telemetry: Telemetry, phonebook: Phonebook): void {
  const { log } = phonebook;
  telemetry.gauge(
    "densys_watched_names",
    "Names watched, summed over streams.",
    () => phonebook.watchedNames,
  );
  telemetry.gauge(
    "densys_log_epoch_age_seconds",
    "The age of the log's published epoch.",
    () => log.health().epochAgeSeconds,
  );
  telemetry.gauge(
    "densys_log_queued_changes",
    "Changes that wait for an epoch.",
    () => log.health().queued,
  );
  telemetry.gauge("densys_log_entries", "Entries in the published log.", () => log.health().size);
  telemetry.gauge("densys_log_importing", "1 until the log has the names from before it.", () =>
    Number(log.health().importing),
  );
}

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
