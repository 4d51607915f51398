// If a test here fails after an upgrade of Connect, it has changed a private part which
// src/server/rpc/call/connect-internals.ts relies on. short-path.test.ts and stream-relay.test.ts
// check that those parts still give the bytes that Connect itself sends.

import { readdirSync, readFileSync } from "node:fs";
import { IncomingMessage, ServerResponse } from "node:http";
import { Socket } from "node:net";
import { createContextValues, createHandlerContext } from "@connectrpc/connect";
import { expect, test } from "vitest";
import * as internals from "../../src/server/rpc/call/connect-internals.js";
import { repoPath } from "../support/files.js";

test("Connect still exports each private function and constant that we use", () => {
  expect(Object.keys(internals)).toContain("encodeEnvelope");
  expect(Object.entries(internals).filter(([, value]) => value === undefined)).toEqual([]);
});

test("abortOf: a handler's context still has a function that aborts its signal", () => {
  const context = createHandlerContext({});
  const abort = internals.abortOf(context);
  expect(abort, "HandlerContext.abort").toBeTypeOf("function");
  abort();
  expect(context.signal.aborted).toBe(true);
});

test("toUniversalRequest: Connect still prefers `authority` to a host that does not parse", () => {
  const request = new IncomingMessage(new Socket());
  Object.assign(request, { method: "POST", url: "/path", headers: { host: "::1:80" } });
  const response = new ServerResponse(request);
  const { url } = internals.toUniversalRequest(request, response, createContextValues());
  expect(url).toBe("http://densys/path");
});

test("no other source file imports Connect's private modules", () => {
  const importers = readdirSync(repoPath("src"), { recursive: true }).filter(
    (file) =>
      file.endsWith(".ts") &&
      /"@connectrpc\/[\w-]+\//.test(readFileSync(repoPath("src", file), "utf8")),
  );
  expect(importers).toEqual(["server/rpc/call/connect-internals.ts"]);
});
