// What the socket fuzzer says: for each protocol, a list of pieces that is mostly well formed.
import { gzipSync } from "node:zlib";
import { question } from "./dns.js";
import { concat } from "./files.js";
import { encodeRequest } from "./relay.js";

export const ZONE = "names.test";
export const FRAME = {
  data: 0,
  headers: 1,
  reset: 3,
  settings: 4,
  ping: 6,
  goaway: 7,
  window: 8,
  continuation: 9,
};
export const [END_STREAM, END_HEADERS] = [1, 4];
const RPC = "/densys.v1.PhonebookService";
export const REFLECTION = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";

export function uint32(value) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

export const envelope = (message) => concat([0], uint32(Buffer.byteLength(message)), message);

export const frame = (type, flags, stream, payload = []) =>
  concat(uint32(payload.length).subarray(1), [type, flags], uint32(stream), payload);

export const PREFACE = concat("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", frame(FRAME.settings, 0, 0));

/** HPACK's plain literals, for texts of under 127 bytes. */
export const headerBlock = (headers) =>
  Buffer.from(
    headers
      .map((pair) => `\0${pair.map((text) => String.fromCharCode(text.length) + text).join("")}`)
      .join(""),
    "latin1",
  );

export const pseudoHeaders = (method, path) =>
  Object.entries({ ":method": method, ":scheme": "http", ":authority": "x", ":path": path });

export function upgradeRequest(more = []) {
  const headers = [
    ["host", "x"],
    ["connection", "upgrade"],
    ["upgrade", "websocket"],
    ["sec-websocket-version", "13"],
    ["sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA=="],
    ...more,
  ];
  const lines = headers.map((pair) => `${pair.join(": ")}\r\n`).join("");
  return Buffer.from(`GET /relay/v1 HTTP/1.1\r\n${lines}\r\n`, "latin1");
}

/** A client's frame, under a mask of zeros. `first` has the flags and the opcode. */
export function webSocketFrame(first, payload, length = payload.length) {
  const size = length < 126 ? [0x80 | length] : concat([0xff], uint32(0), uint32(length));
  return concat([first], size, uint32(0), payload);
}

/** Data, fragments, pings, closes, and frames that break the rules. */
export function webSocketNoise({ pick, below, bytes }) {
  return pick([
    () => webSocketFrame(0x82, bytes(pick([0, 1, 200]))),
    () => webSocketFrame(0x82, Buffer.alloc(pick([20_000, 65_536, 65_537]))),
    () => webSocketFrame(pick([0x02, 0x00, 0x80, 0x81]), bytes(below(9))),
    () => webSocketFrame(pick([0x89, 0x8a]), bytes(below(9))),
    () => webSocketFrame(0x88, uint32(pick([1000, 1006, 4002])).subarray(2)),
    () => webSocketFrame(below(256), bytes(below(9)), pick([undefined, 2 ** 32 - 1])),
  ])();
}

const ODD_HEADERS = [
  ["expect", "100-continue"],
  ["expect", "100-continue"],
  ["expect", "a miracle"],
  ["upgrade", "h2c"],
  ["connection", "upgrade"],
  ["connection", "close"],
  ["te", "trailers"],
  ["content-length", "7"],
  ["content-length", "999999999"],
  ["content-encoding", "br"],
  ["content-encoding", "gzip"],
  ["accept-encoding", "gzip;q=0.5, *"],
  ["if-match", '"x", W/'],
  ["if-none-match", "*"],
  ["grpc-timeout", "1m"],
  ["grpc-timeout", "99999999H"],
  ["connect-timeout-ms", "1"],
  ["x-forwarded-for", "\xff, ::"],
  ["access-control-request-headers", "\xe9,x"],
];

/** `signed` is a body that the server accepts for the key file of `name`. */
export function scriptsFor({ name, signed }) {
  const lookup = JSON.stringify({ name, file: "FILE_KEY" });
  const requests = [
    ["GET", `/${name}/key`],
    ["HEAD", `/${name}/key`],
    ["POST", `/${name}/key`, signed],
    ["POST", `/${name}/gua`, Buffer.alloc(5000)],
    ["DELETE", `/${name}/gua`, signed],
    ["OPTIONS", `${RPC}/Get`],
    ["CONNECT", "x:1"],
    ...["/", "/readyz", "/healthz", "/%ff/key", "*"].map((path) => ["GET", path]),
    ["GET", `/pks/lookup?op=get&search=${name}`],
    ["HEAD", `${RPC}/GetChallenge?encoding=json&message={}`],
    ["POST", `${RPC}/Get`, lookup, "json"],
    ["POST", `${RPC}/Get`, gzipSync(lookup), "json"],
    ["POST", `${RPC}/Get`, envelope(lookup), "grpc+json"],
    ["POST", `${RPC}/GetRecord`, envelope(lookup), "grpc-web+json"],
    ["POST", `${RPC}/Watch`, envelope(JSON.stringify({ names: [name] })), "connect+json"],
    ["POST", REFLECTION, envelope('{"listServices":""}'), "grpc+json"],
  ];
  const some = ({ below }, most, make) => Array.from({ length: below(most + 1) }, make);

  function request(random) {
    // Seldom, as the metrics are costly to gather.
    const [method, path, body = "", type] =
      random.below(50) === 0 ? ["GET", "/metrics"] : random.pick(requests);
    const headers = some(random, 2, () => random.pick(ODD_HEADERS));
    if (type) headers.push(["content-type", `application/${type}`]);
    return { method, path, headers, body: Buffer.from(body) };
  }

  function http1Request(random) {
    const { method, path, headers, body } = request(random);
    const chunked = random.below(4) === 0;
    const framing = chunked ? ["transfer-encoding", "chunked"] : ["content-length", body.length];
    const lines = [["host", "x"], framing, ...headers].map((pair) => `${pair.join(": ")}\r\n`);
    const version = random.below(10) ? "1.1" : "1.0";
    const head = Buffer.from(
      `${method} ${path} HTTP/${version}\r\n${lines.join("")}\r\n`,
      "latin1",
    );
    if (!chunked) return [head, body];
    return [
      head,
      concat(`${body.length.toString(16)}\r\n`, body, "\r\n"),
      concat("0\r\nx: y\r\n\r\n"),
    ];
  }

  function http1(random) {
    const pieces = [http1Request(random), ...some(random, 2, () => http1Request(random))].flat();
    // Enough pipelined answers that Node stops reading for a while.
    if (random.below(200) === 0)
      pieces.unshift(concat("GET / HTTP/1.1\r\nHost: x\r\n\r\n".repeat(100)));
    return pieces;
  }

  function http2Request(random, stream) {
    const { method, path, headers, body } = request(random);
    const pseudo =
      method === "CONNECT"
        ? Object.entries({ ":method": method, ":authority": path })
        : pseudoHeaders(method, path);
    const block = headerBlock([...pseudo, ...headers]);
    const ends = body.length === 0 && random.below(4) ? END_STREAM : 0;
    const head = random.below(8)
      ? [frame(FRAME.headers, END_HEADERS | ends, stream, block)]
      : [
          frame(FRAME.headers, ends, stream, block.subarray(0, 9)),
          frame(FRAME.continuation, END_HEADERS, stream, block.subarray(9)),
        ];
    if (ends) return head;
    if (random.below(4)) return [...head, frame(FRAME.data, END_STREAM, stream, body)];
    const trailers = frame(
      FRAME.headers,
      END_HEADERS | END_STREAM,
      stream,
      headerBlock([["x", "y"]]),
    );
    return [...head, frame(FRAME.data, 0, stream, body), ...some(random, 1, () => trailers)];
  }

  function interruption({ pick, below, bytes }, stream) {
    const code = uint32(pick([0, 0, 1, 2, 7, 8, 8, 99]));
    return pick([
      () => frame(FRAME.reset, 0, stream, code),
      () => frame(FRAME.reset, 0, stream, code),
      () => frame(FRAME.goaway, 0, 0, concat(uint32(0), code)),
      () => frame(FRAME.goaway, 0, 0, concat(uint32(0), code)),
      () => frame(FRAME.ping, below(2), 0, bytes(8)),
      () => frame(FRAME.window, 0, pick([0, stream]), uint32(pick([0, 1, 2 ** 31 - 1]))),
      () => frame(FRAME.settings, 0, 0, concat([0, 1 + below(8)], uint32(pick([0, 1, 2 ** 31])))),
      () => frame(below(12), below(256), pick([0, stream]), bytes(below(12))),
    ])();
  }

  function http2(random) {
    const pieces = [PREFACE];
    for (let stream = 1, last = 1 + 2 * random.below(3); stream <= last; stream += 2) {
      for (const piece of http2Request(random, stream)) {
        pieces.push(piece);
        if (random.below(3) === 0) pieces.push(interruption(random, stream));
      }
    }
    return pieces;
  }

  function dnsPacket({ pick, below }) {
    return question(
      pick([`${name}.${ZONE}`, ZONE, `x.${ZONE}`, "."]),
      pick(["AAAA", "TXT", "ANY", "AXFR"]),
      {
        flags: below(4) ? 0 : below(0x8000),
        additionals: Array(pick([0, 1, 1, 2])).fill({ type: "OPT", name: "." }),
      },
    );
  }

  function dns(random) {
    const packets = [dnsPacket(random), ...some(random, 3, () => dnsPacket(random))];
    return packets.flatMap((packet) => [uint32(packet.length).subarray(2), packet]);
  }

  /** What a client without a key can say to the relay. */
  function webSocket(random) {
    const { pick, below, bytes } = random;
    const proof = {
      name: pick([name, "nobody", "\0"]),
      origin: pick(["http://localhost", "x"]),
      signature: bytes(pick([64, 64, 3])),
    };
    const kind = pick([
      { case: "listen", value: { proof, services: pick([[""], [], ["a b"]]) } },
      { case: "dial", value: { proof, listener: name } },
      { case: "dial", value: {} },
      { case: "accept", value: bytes(pick([24, 24, 0, 5])) },
    ]);
    const asked = encodeRequest(kind);
    return [
      ...(below(8) ? [] : http1Request(random)),
      upgradeRequest(some(random, 1, () => pick(ODD_HEADERS))),
      ...some(random, below(2), () => webSocketNoise(random)),
      webSocketFrame(0x82, asked),
      ...some(random, 3, () => webSocketNoise(random)),
    ];
  }

  return { http1, http2, webSocket, dns, dnsPacket };
}
