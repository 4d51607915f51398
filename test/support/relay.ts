import { on } from "node:events";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { WebSocket } from "ws";
import { RelayEventSchema, RelayRequestSchema } from "../../gen/densys/v1/relay_pb.js";
import { concat, repoPath } from "./files.js";
import { bareSign } from "./interfaces.js";
import { succeed } from "./processes.js";

export const encodeRequest = (kind) =>
  toBinary(RelayRequestSchema, create(RelayRequestSchema, { kind }));

/** A client with none of the library's code. `answer` makes its request, or its bytes, of the nonce. */
export async function speak(url, answer) {
  const ws = new WebSocket(`${url}/relay/v1`).on("error", () => {});
  const closed = new Promise((resolve) => ws.on("close", resolve));
  const messages = on(ws, "message");
  const next = async () => fromBinary(RelayEventSchema, (await messages.next()).value[0]).kind;
  const { nonce } = (await next()).value;
  const request = answer?.(nonce);
  if (request) ws.send(request instanceof Uint8Array ? request : encodeRequest(request));
  return { ws, nonce, next, closed };
}

/** The bytes as docs/relay.md gives them, for names in lower-case ASCII. */
function proofOf(origin, { name, identity }, operation, nonce, texts) {
  const sized = (bytes) => concat([bytes.length >> 8, bytes.length & 255], bytes);
  const content = concat(nonce, ...[origin, ...texts].map((text) => sized(Buffer.from(text))));
  const head = concat("densys.v1 signed change request\n", [name.length], name, Buffer.alloc(24));
  return {
    name,
    origin,
    signature: bareSign(identity, concat(head, [operation, 0], sized(content))),
  };
}

export const listenRequest = (origin, owner, nonce, services = [""]) => ({
  case: "listen",
  value: { proof: proofOf(origin, owner, 0xf2, nonce, services), services },
});

export const dialRequest = (origin, owner, nonce, listener, service = "") => ({
  case: "dial",
  value: { proof: proofOf(origin, owner, 0xf3, nonce, [listener, service]), listener, service },
});

const ECHO = `
  import { buffer } from "node:stream/consumers";
  import { Identity } from "${repoPath("dist/src/client/index.js")}";
  import { dial, register } from "${repoPath("dist/src/peer/relay/link.js")}";
  const [server, name, key] = process.argv.slice(1);
  const own = { server, name, identity: Identity.parse(key) };
  try {
    const onCall = (call) => call.accept().then((stream) => stream.pipe(stream));
    const listener = await register({ ...own, services: [""], onCall });
    const stream = await dial({ ...own, listener: name, service: "" });
    const echoed = (await buffer(stream.end(Buffer.alloc(3e6)))).length;
    listener.close();
    console.log(JSON.stringify({ echoed, seenAs: stream.seenAs, local: stream.local }));
  } catch ({ reason, message }) {
    console.log(JSON.stringify({ failure: reason + ": " + message }));
  }`;

/** Has a name call itself, in a process with its own proxy and authorities, which must then end. */
export async function echoedFrom(url, { name, identity }, env) {
  const command = [
    process.execPath,
    "--input-type=module",
    "-e",
    ECHO,
    url,
    name,
    identity.export(),
  ];
  return JSON.parse((await succeed(command, { env })).stdout);
}
