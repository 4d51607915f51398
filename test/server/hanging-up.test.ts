import { once } from "node:events";
import { connect } from "node:net";
import { buffer, text } from "node:stream/consumers";
import { connect as connectTls } from "node:tls";
import { describe, expect, onTestFinished, test } from "vitest";
import { concat } from "../support/files.js";
import { bareSign } from "../support/interfaces.js";
import { makeCertificate } from "../support/network.js";
import { eventually } from "../support/processes.js";
import { useServer } from "../support/server.js";
import {
  END_HEADERS,
  END_STREAM,
  envelope,
  FRAME,
  frame,
  headerBlock,
  PREFACE,
  pseudoHeaders,
  uint32,
} from "../support/socket-scripts.js";
import { describeWith } from "../support/tools.js";

const plain = useServer({ metricsPort: 0 });
const WATCH = [
  "/densys.v1.PhonebookService/Watch",
  envelope('{"names":["a"]}'),
  "application/connect+json",
];

const http1 = (path, body, type = "text/plain") =>
  concat(
    `POST ${path} HTTP/1.1\r\nHost: x\r\nContent-Type: ${type}\r\nContent-Length: ${body.length}\r\n\r\n`,
    body,
  );

const http2 = (path, body, type = "text/plain") =>
  concat(
    PREFACE,
    frame(
      FRAME.headers,
      END_HEADERS,
      1,
      headerBlock([...pseudoHeaders("POST", path), ["content-type", type]]),
    ),
    frame(FRAME.data, END_STREAM, 1, body),
  );

async function signedWrite() {
  const { name, identity } = await plain.provision();
  return [`/${name}/gua`, concat(bareSign(identity, "::1"), "::1")];
}

const statuses = (answers) => answers.match(/(?<=^HTTP\/1.1 )\d+/gm);

function behaviour(server, open) {
  const watched = (count) => eventually(() => expect(server.phonebook.watchedNames).toBe(count));

  describe.each([
    ["http/1.1", http1],
    ["h2", http2],
  ])("%s", (protocol, request) => {
    test("a half-closed write gets its answer", async () => {
      const bytes = request(...(await signedWrite()));
      expect(await text(open(protocol).end(bytes))).toContain("accepted as revision 2");
    });

    test("it gets it even when the commit is slow", async () => {
      const bytes = request(...(await signedWrite()));
      let answer;
      await plain.sql((sql) =>
        sql.begin(async (sql) => {
          await sql`select from names for update`;
          answer = text(open(protocol).end(bytes));
          await sql`select pg_sleep(1)`;
        }),
      );
      expect(await answer).toContain("accepted as revision 2");
    });

    test("a half-closed watch gets its first event, and ends", async () => {
      expect(await text(open(protocol).end(request(...WATCH)))).toContain("EVENT_ABSENT");
      await watched(0);
    });

    test("a watcher that leaves is freed", async () => {
      const socket = open(protocol).resume();
      socket.write(request(...WATCH));
      await watched(1);
      socket.destroy();
      await watched(0);
    });
  });

  test("whole requests are answered before what follows them is refused", async () => {
    for (const [rest, status] of [
      ["GET /", "400"],
      ["\0\0", "400"],
      ["CONNECT x:1 HTTP/1.1\r\n\r\n", "501"],
    ]) {
      const write = http1(...(await signedWrite()));
      const socket = open("http/1.1");
      socket.write(concat(write, write, rest));
      if (rest === "GET /") socket.end();
      expect(statuses(await text(socket))).toEqual(["202", "202", status]);
    }
  });

  test("a watch is freed when its HTTP/2 connection breaks the protocol", async () => {
    const socket = open("h2").resume();
    onTestFinished(() => socket.destroy());
    socket.write(http2(...WATCH));
    await watched(1);
    socket.write(frame(FRAME.continuation, 0, 1));
    await watched(0);
  });

  test("a frame of the wrong size ends its connection alone, even one that is closing", async () => {
    const head = (method, stream, ...more) =>
      frame(
        FRAME.headers,
        END_HEADERS,
        stream,
        headerBlock([...pseudoHeaders(method, "/a/key"), ...more]),
      );
    const closing = concat(
      head("OPTIONS", 1, ["content-length", "7"]),
      frame(FRAME.data, END_STREAM, 1),
      frame(FRAME.goaway, 0, 0, Buffer.alloc(8)),
      head("HEAD", 3),
      frame(FRAME.data, END_STREAM, 3),
      frame(FRAME.reset, 0, 3, uint32(1)),
      head("GET", 5),
    );
    for (const before of [closing, frame(FRAME.data, 0, 1, [1]), []]) {
      for (const type of [FRAME.reset, FRAME.settings, FRAME.ping, FRAME.goaway, FRAME.window]) {
        const socket = open("h2");
        socket.write(concat(PREFACE, before, frame(type, 0, 0, [1, 2, 3])));
        const received = await buffer(socket);
        const frameSizeError = frame(FRAME.goaway, 0, 0, concat(uint32(0), uint32(6)));
        if (before.length === 0) expect(received.includes(frameSizeError)).toBe(true);
      }
    }
  });

  test("a GOAWAY on a stream other than 0 is a protocol error", async () => {
    const goaway = (stream, code) =>
      frame(FRAME.goaway, 0, stream, concat(uint32(0), uint32(code)));
    for (const stream of [1, 2, 2 ** 31 - 1]) {
      const socket = open("h2");
      socket.write(concat(PREFACE, goaway(stream, 0)));
      expect((await buffer(socket)).includes(goaway(0, 1))).toBe(true);
    }
    // The reserved bit alone still means stream 0.
    const ended = open("h2").end(concat(PREFACE, goaway(2 ** 31, 0)));
    expect((await buffer(ended)).includes(goaway(0, 1))).toBe(false);
  });

  test("an HTTP/2 request may be reset, or its connection failed, in the same packet", async () => {
    const post = pseudoHeaders("POST", "/a/key");
    for (const headers of [
      [...post, ["expect", "100-continue"]],
      [...post, ["expect", "more"]],
      Object.entries({ ":method": "CONNECT", ":authority": "x:1" }),
    ]) {
      for (const end of [
        frame(FRAME.reset, 0, 1, uint32(0)),
        frame(FRAME.reset, 0, 1, uint32(8)),
        frame(FRAME.goaway, 0, 0, concat(uint32(0), uint32(2))),
      ]) {
        const request = frame(FRAME.headers, END_HEADERS, 1, headerBlock(headers));
        await once(
          open("h2")
            .end(concat(PREFACE, request, end))
            .resume(),
          "close",
        );
      }
    }
    const alive = open("http/1.1").end("GET /healthz HTTP/1.0\r\n\r\n");
    expect(statuses(await text(alive))).toEqual(["200"]);
  });
}

describe("in the clear", () => {
  behaviour(plain, () => connect(plain.port, "::1"));

  test("half-closed requests for metrics are answered", async () => {
    const socket = connect(plain.metricsPort, "::1").end("GET /metrics HTTP/1.0\r\n\r\n");
    expect(await text(socket)).toContain("densys_connections");
  });
});

describeWith(["openssl"], "under TLS", () => {
  const secure = useServer(async () => {
    const { cert, key } = await makeCertificate();
    return { tlsCert: cert, tlsKey: key, databaseUrl: plain.databaseUrl };
  });
  describe.each(["TLSv1.2", "TLSv1.3"])("%s", (maxVersion) =>
    behaviour(secure, (protocol) =>
      connectTls(secure.port, "::1", {
        ALPNProtocols: [protocol],
        maxVersion,
        rejectUnauthorized: false,
      }),
    ),
  );
});
