import { once } from "node:events";
import { connect } from "node:http2";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { expect, onTestFinished, test, vi } from "vitest";
import { MAX_RPC_MESSAGE_BYTES } from "../../src/server/base/limits.js";
import { PendingResponses } from "../../src/server/http/pending-responses.js";
import { useServer } from "../support/server.js";

// A stream that the server keeps after its answer counts against its connection's limit.

const server = useServer();
const opened = vi.spyOn(PendingResponses.prototype, "add");
const RPC = "/densys.v1.PhonebookService";
const tooLarge = Buffer.alloc(MAX_RPC_MESSAGE_BYTES + 100_000);
const enveloped = encodeEnvelope(0, tooLarge);

test.each([
  [`${RPC}/Get`, "application/grpc", enveloped],
  [`${RPC}/Put`, "application/grpc", enveloped],
  [`${RPC}/Watch`, "application/grpc", enveloped],
  [`${RPC}/Get`, "application/grpc-web", enveloped],
  [`${RPC}/Watch`, "application/connect+proto", enveloped],
  [`${RPC}/Get`, "application/proto", tooLarge],
  [`${RPC}/Unknown`, "application/grpc", enveloped],
  ["/alice/gua", "application/octet-stream", tooLarge],
])("a body too large for %s as %s leaves no HTTP/2 stream behind", async (path, type, body) => {
  const session = connect(server.url);
  onTestFinished(() => session.destroy());
  const call = session.request({ ":method": "POST", ":path": path, "content-type": type });
  call.on("error", () => {}).end(body);
  await once(call.resume(), "end");
  // As gRPC's clients do once they have their answer.
  call.close();
  const [stream] = opened.mock.lastCall;
  await vi.waitFor(() => expect(stream.destroyed).toBe(true), 4000);
});
