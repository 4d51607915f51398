import { once } from "node:events";
import { connect } from "node:net";
import { expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { concat } from "../support/files.js";
import { bareSign } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { useServer } from "../support/server.js";
import {
  END_HEADERS,
  END_STREAM,
  FRAME,
  frame,
  headerBlock,
  PREFACE,
  pseudoHeaders,
} from "../support/socket-scripts.js";

const server = useServer();
const STALE = { "if-match": '"stale"' };

/** A name with a gua file, and that file's tag. */
async function owner() {
  const { name, identity } = await server.provision();
  const write = async (method, file, content, headers, signer = identity) => {
    const body = concat(bareSign(signer, content), content);
    return (await server.fetch(`/${name}/${file}`, { method, headers, body })).status;
  };
  const read = (headers) => server.fetch(`/${name}/gua`, { headers });
  await write("POST", "gua", "::1");
  return { name, write, read, tag: (await read()).headers.get("etag") };
}

test.each([
  [{ "if-match": "TAG" }, 200, 202],
  [{ "if-match": "*" }, 200, 202],
  [{ "if-match": '"a,b", ,TAG' }, 200, 202],
  [STALE, 412, 412],
  [{ "if-match": "W/TAG" }, 412, 412],
  [{ "if-match": '"*"' }, 412, 412],
  [{ "if-match": "" }, 412, 412],
  [{ "if-none-match": '"other"' }, 200, 202],
  [{ "if-none-match": "*" }, 304, 412],
  [{ "if-none-match": '"other", W/TAG' }, 304, 412],
  [{ "if-match": "TAG", "if-none-match": "TAG" }, 304, 412],
  [{ ...STALE, "if-none-match": "TAG" }, 412, 412],
])("%j gives a read %i and a write %i", async (template, onRead, onWrite) => {
  for (const [method, content] of [
    ["POST", "::1\nnew"],
    ["DELETE", "::1"],
  ]) {
    const { write, read, tag } = await owner();
    const headers = Object.entries(template).map(([name, value]) => [
      name,
      value.replace("TAG", tag),
    ]);
    expect((await read(headers)).status).toBe(onRead);
    expect(await write(method, "gua", content, headers)).toBe(onWrite);
    expect((await (await read()).text()) === "::1").toBe(onWrite === 412);
  }
});

test("a missing file fails If-Match, and passes If-None-Match once", async () => {
  const { write } = await owner();
  await write("DELETE", "gua", "::1");
  expect(await write("POST", "gua", "::1", { "if-match": "*" })).toBe(412);
  expect(await write("POST", "pki", "anything", { "if-match": "*" })).toBe(412);
  expect(await write("POST", "gua", "::1", { "if-none-match": "*" })).toBe(202);
  expect(await write("POST", "gua", "::1", { "if-none-match": "*" })).toBe(412);
});

test("403 and 404 come before 412, and faults of the content after it", async () => {
  const { write } = await owner();
  expect(await write("POST", "gua", "::1", STALE, Identity.generate())).toBe(403);
  expect(await write("DELETE", "pki", "", STALE)).toBe(404);
  expect(await write("DELETE", "gua", "::2", STALE)).toBe(412);
  expect(await write("POST", "gua", "no address", STALE)).toBe(412);
});

test("of racing writes with one tag, one wins", async () => {
  const { write, read, tag } = await owner();
  const statuses = await Promise.all(
    Array.from({ length: 20 }, (_, i) => write("POST", "gua", `::1\n${i}`, { "if-match": tag })),
  );
  expect(statuses.toSorted()).toEqual([202, ...Array(19).fill(412)]);
  expect(await (await read()).text()).toBe(`::1\n${statuses.indexOf(202)}`);
});

test("a list may span several lines in HTTP/2", async () => {
  const { name, tag } = await owner();
  const lines = [
    ["if-match", '"other"'],
    ["if-match", tag],
  ];
  const block = headerBlock([...pseudoHeaders("GET", `/${name}/gua`), ...lines]);
  const socket = connect(server.port, "::1");
  let received = "";
  socket.on("data", (chunk) => (received += chunk));
  socket.write(concat(PREFACE, frame(FRAME.headers, END_HEADERS | END_STREAM, 1, block)));
  await eventually(() => expect(received).toContain("::1"));
  await once(socket.end(), "close");
});

test("pages have weak tags, and other origins may send conditions and read a 412", async () => {
  const etag = (await server.fetch("/")).headers.get("etag");
  expect((await server.fetch("/", { headers: { "if-none-match": etag } })).status).toBe(304);
  const refused = await server.fetch("/", { headers: { "if-match": etag } });
  expect([refused.status, refused.headers.get("access-control-allow-origin")]).toEqual([412, "*"]);
  const headers = { "access-control-request-headers": "if-match,if-none-match" };
  const preflight = await server.fetch("/a/key", { method: "OPTIONS", headers });
  expect(preflight.headers.get("access-control-allow-headers")).toBe("if-match,if-none-match");
});
