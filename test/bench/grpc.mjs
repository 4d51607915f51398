// Load for gRPC in which each call has a message of its own, which h2load cannot send. It writes
// HTTP/2's frames itself, as a general client would take more processor time than the server.
import { once } from "node:events";
import { connect } from "node:net";
import { CONNECTIONS, percentile } from "./load.mjs";

const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
const HEAD_BYTES = 9;
const [DATA, HEADERS, RST_STREAM, SETTINGS, PING, WINDOW_UPDATE] = [0, 1, 3, 4, 6, 8];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
const PATIENCE_MS = 10_000;

export const GRPC_HEADERS = {
  "content-type": "application/grpc",
  te: "trailers",
  "grpc-accept-encoding": "identity,deflate,gzip",
};

/** A message as the body of a call. */
export function enveloped(message) {
  const body = Buffer.allocUnsafe(5 + message.length).fill(0, 0, 1);
  body.writeUInt32BE(message.length, 1);
  body.set(message, 5);
  return body;
}

function frame(type, flags, stream, payload = []) {
  const bytes = Buffer.allocUnsafe(HEAD_BYTES + payload.length);
  bytes.writeUIntBE(payload.length, 0, 3);
  bytes[3] = type;
  bytes[4] = flags;
  bytes.writeUInt32BE(stream, 5);
  bytes.set(payload, HEAD_BYTES);
  return bytes;
}

/** A connection's first call adds the headers to HPACK's table, and later ones refer to that. */
function headerBlocks(path) {
  const fields = Object.entries({ ":authority": "bench", ":path": path, ...GRPC_HEADERS });
  const postOverHttp = [0x83, 0x86];
  const literal = (text) => [text.length, ...Buffer.from(text)];
  const added = fields.flatMap((field) => [0x40, ...field.flatMap(literal)]);
  const referred = fields.map((_, index) => 0x80 | (61 + fields.length - index));
  return [added, referred].map((rest) => Buffer.from([...postOverHttp, ...rest]));
}

/** Makes one call after another until `end`, and tells `onAnswer` each one's time and size. */
async function callUntil(end, { port, path, nextMessage }, onAnswer) {
  const [firstHeaders, laterHeaders] = headerBlocks(path);
  let [stream, sentAt, received, unread] = [-1, 0, 0, Buffer.alloc(0)];

  function call() {
    [stream, sentAt, received] = [stream + 2, performance.now(), 0];
    if (sentAt > end) return void socket.destroy();
    socket.write(
      Buffer.concat([
        frame(HEADERS, END_HEADERS, stream, stream === 1 ? firstHeaders : laterHeaders),
        frame(DATA, END_STREAM, stream, enveloped(nextMessage())),
      ]),
    );
  }

  function onFrame(type, flags, itsStream, payload) {
    if (type === SETTINGS && !(flags & ACK)) socket.write(frame(SETTINGS, ACK, 0));
    if (type === PING && !(flags & ACK)) socket.write(frame(PING, ACK, 0, payload));
    if (itsStream !== stream) return;
    if (type === DATA) received += payload.length;
    if (type === RST_STREAM || (type <= HEADERS && flags & END_STREAM)) {
      onAnswer(performance.now() - sentAt, type === HEADERS ? received : 0);
      call();
    }
  }

  function onRead(length, buffer) {
    let bytes = Buffer.concat([unread, buffer.subarray(0, length)]);
    while (bytes.length >= HEAD_BYTES && !socket.destroyed) {
      const next = HEAD_BYTES + bytes.readUIntBE(0, 3);
      if (bytes.length < next) break;
      onFrame(bytes[3], bytes[4], bytes.readUInt32BE(5), bytes.subarray(HEAD_BYTES, next));
      bytes = bytes.subarray(next);
    }
    unread = bytes;
  }

  const onread = { buffer: Buffer.alloc(16_384), callback: onRead };
  const socket = connect({ host: "::1", port, noDelay: true, onread });
  socket.on("end", () => socket.destroy(new Error("the server hung up")));
  const giveUp = () => socket.destroy(new Error("the server does not answer"));
  const timer = setTimeout(giveUp, end - performance.now() + PATIENCE_MS);
  const gigabyte = [0x40, 0, 0, 0];
  socket.write(
    Buffer.concat([PREFACE, frame(SETTINGS, 0, 0), frame(WINDOW_UPDATE, 0, 0, gigabyte)]),
  );
  call();
  await once(socket, "close").finally(() => clearTimeout(timer));
}

/** A failed call has HTTP status 200 too, but no message. So each answer must have `leastBytes`. */
export async function grpc(seconds, { leastBytes, ...calls }) {
  const [startedAt, times] = [performance.now(), []];
  let errors = 0;
  const onAnswer = (ms, bytes) => {
    times.push(ms);
    if (bytes < leastBytes) errors++;
  };
  await Promise.all(
    Array.from({ length: CONNECTIONS }, () =>
      callUntil(startedAt + seconds * 1000, calls, onAnswer),
    ),
  );
  const rate = (times.length * 1000) / (performance.now() - startedAt);
  return { requests: times.length, rate, p99Ms: percentile(times, 0.99), errors };
}
