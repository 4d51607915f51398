// RPCs by hand, for what a generated client would not send, or would cut short by itself.
import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { connect } from "node:http2";
import { buffer } from "node:stream/consumers";
import { Code } from "@connectrpc/connect";
import { onTestFinished } from "vitest";
import { envelope } from "./socket-scripts.js";

/** A query that means nothing leaves a call to the Connect library. */
export const WAYS = [
  { protocol: "connect", version: 1, query: "" },
  { protocol: "connect", version: 1, query: "?library" },
  { protocol: "connect", version: 2, query: "" },
  { protocol: "connect", version: 2, query: "?library" },
  { protocol: "grpc", version: 2, query: "" },
  { protocol: "grpc", version: 2, query: "?library" },
  { protocol: "grpc-web", version: 1, query: "" },
  { protocol: "grpc-web", version: 2, query: "" },
];

export function http2Session(url, options) {
  const session = connect(url, options).on("error", () => {});
  onTestFinished(() => session.destroy());
  return session;
}

/** `outcome()` reads the answer to its end. Its `code` is a name such as "NotFound", or "OK". */
export function openCall(url, way, method, { format = "json", timeoutMs, session } = {}) {
  const { protocol, version, query } = way;
  const isFramed = protocol !== "connect" || method.methodKind !== "unary";
  const path = `/${method.parent.typeName}/${method.name}${query}`;
  const headers = { "content-type": `application/${isFramed ? `${protocol}+` : ""}${format}` };
  if (timeoutMs !== undefined && protocol === "connect") headers["connect-timeout-ms"] = timeoutMs;
  else if (timeoutMs !== undefined) headers["grpc-timeout"] = `${timeoutMs}m`;
  const stream =
    version === 1
      ? httpRequest(url + path, { method: "POST", headers, agent: false })
      : (session ?? http2Session(url)).request({ ":method": "POST", ":path": path, ...headers });
  if (version === 1) stream.flushHeaders();
  let trailers = {};
  stream.on("trailers", (sent) => (trailers = sent)).on("error", () => {});
  const responded = once(stream, "response");
  responded.catch(() => {});
  return {
    stream,
    responded,
    frame: (message) => (isFramed ? envelope(message) : message),
    async outcome() {
      const [response] = await responded;
      const body = await buffer(version === 1 ? response : stream);
      return { body: body.toString(), ...statusOf(protocol, isFramed, body, trailers) };
    },
  };
}

export function rawCall(url, way, method, message, options) {
  const call = openCall(url, way, method, options);
  call.stream.end(call.frame(message));
  return call.outcome();
}

function statusOf(protocol, isFramed, body, trailers) {
  let last = body;
  for (let at = 0; isFramed && at < body.length; at += 5 + last.length)
    last = body.subarray(at + 5, at + 5 + body.readUInt32BE(at + 1));
  if (protocol === "connect") {
    const json = last[0] === "{".charCodeAt(0) ? JSON.parse(last) : {};
    const { code = "OK", message } = json.error ?? json;
    return { code: code.replace(/(?:^|_)(.)/g, (_, first) => first.toUpperCase()), message };
  }
  const lines = () => `${last}`.split("\r\n").map((line) => line.split(": "));
  const fields = protocol === "grpc" ? trailers : Object.fromEntries(lines());
  return {
    code: fields["grpc-status"] === "0" ? "OK" : Code[fields["grpc-status"]],
    message: decodeURIComponent(fields["grpc-message"] ?? ""),
  };
}
