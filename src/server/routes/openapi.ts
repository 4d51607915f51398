// The REST routes in OpenAPI 3.0, which more generators read than 3.1.

import { readFileSync } from "node:fs";
import { packagePath } from "../../package-root.js";
import {
  KEY_BYTES,
  MAX_ARMORED_BYTES,
  MAX_FILE_BYTES,
  MAX_NAME_BYTES,
  SIGNATURE_BYTES,
} from "../../protocol/base/limits.js";
import { FILE_NAMES } from "../../protocol/records/files.js";
import { type Request, type Response, sendText } from "../base/exchange.js";

interface Answer {
  description: string;
  headers?: object;
  content?: object;
}

interface Operation {
  operationId: string;
  summary: string;
  description?: string;
  parameters?: object[];
  requestBody?: object;
  responses: Record<number, Answer>;
}

const STRING = { type: "string" };
const BYTES = { "application/octet-stream": { schema: { ...STRING, format: "binary" } } };
const TEXT = { "text/plain": { schema: STRING } };
const ETAG = { ETag: { description: "A strong tag of the content.", schema: STRING } };
const RETRY = { "Retry-After": { description: "Seconds to wait.", schema: { type: "integer" } } };

const text = (description: string): Answer => ({ description, content: TEXT });
const LIMITED = { 429: { ...text("A rate limit has been reached."), headers: RETRY } };
const BUSY = {
  ...LIMITED,
  503: { ...text("The server is overloaded, stopping or without its database."), headers: RETRY },
};

function parameter(place: string, name: string, description: string, schema = {}): object {
  const required = place !== "header";
  return { name, in: place, required, description, schema: { ...STRING, ...schema } };
}

/** GET, and the HEAD that goes with it. */
function readable(get: Operation): { get: Operation; head: Operation } {
  const bodiless = Object.entries(get.responses).map(([status, { content, ...rest }]) => [
    status,
    rest,
  ]);
  const operationId = get.operationId.replace(/^get/, "head");
  return { get, head: { ...get, operationId, responses: Object.fromEntries(bodiless) } };
}

const FAILED_CONDITION = { 412: text("If-Match or If-None-Match does not hold.") };

function write(operationId: string, summary: string, body: string): Operation {
  return {
    operationId,
    summary,
    requestBody: { required: true, description: body, content: BYTES },
    responses: {
      202: text("The change is durable, and the next read on any server sees it."),
      400: text("The name, the body or the content is malformed."),
      403: text("The signature or the source address is wrong, or the name is locked."),
      404: text("There is no such name, or no such file to delete."),
      409: text("The change conflicts with what is stored."),
      ...FAILED_CONDITION,
      413: text("The body is too large."),
      ...BUSY,
    },
  };
}

const FILE = {
  description: `Each file holds up to ${MAX_FILE_BYTES} bytes. \`key\` starts with the ${KEY_BYTES}-byte owner key, \`pki\` with an OpenPGP public key whose primary key is the owner key, and \`gua\` with an IPv6 address as a line of text.`,
  parameters: [
    parameter("path", "name", `Up to ${MAX_NAME_BYTES} bytes of UTF-8, in any letter case.`),
    parameter("path", "file", "Which of the name's files.", { enum: FILE_NAMES }),
    parameter("header", "If-Match", "Go on only if the file has one of these ETags."),
    parameter("header", "If-None-Match", "Go on only if the file has none of these ETags."),
  ],
  ...readable({
    operationId: "getFile",
    summary: "Read a file",
    responses: {
      200: { description: "The file.", headers: ETAG, content: BYTES },
      304: { description: "The file has a tag that If-None-Match lists.", headers: ETAG },
      400: text("The name is malformed."),
      404: text("There is no such name or file."),
      ...FAILED_CONDITION,
      ...BUSY,
    },
  }),
  post: write(
    "putFile",
    "Store a file",
    `The owner key's ${SIGNATURE_BYTES}-byte signature of the content, then the content. A \`gua\` must be sent from the address that it holds. A \`pki\` may come without the signature, and then as up to ${MAX_ARMORED_BYTES} bytes of armour.`,
  ),
  delete: write(
    "deleteFile",
    "Delete a file; deleting `key` deletes the name",
    `The owner key's ${SIGNATURE_BYTES}-byte signature of the stored content, then that content.`,
  ),
};

const KEY_ID = parameter("path", "keyId", "The id of the log's key, as the policy gives it.", {
  pattern: "^[0-9a-f]{8}$",
});
const NO_LOG_FILE = { 404: text("The log has no such file."), ...BUSY };

function tile(operationId: string, summary: string, ...more: object[]): object {
  const index =
    "Three digits. From 1000 on, further groups go in front, as in `x001/234`; send those slashes unescaped.";
  const found = { description: "The tile, which never changes.", content: BYTES };
  return {
    parameters: [
      KEY_ID,
      parameter("path", "level", "A level of hashes from 0, or `entries`."),
      parameter("path", "index", index),
      ...more,
    ],
    ...readable({ operationId, summary, responses: { 200: found, ...NO_LOG_FILE } }),
  };
}

const LOG = {
  "/log/policy": readable({
    operationId: "getLogPolicy",
    summary: "Read the transparency log's key and witnesses",
    responses: { 200: text("The policy, as in c2sp.org/tlog-policy."), ...BUSY },
  }),
  "/log/{keyId}/checkpoint": {
    parameters: [KEY_ID],
    ...readable({
      operationId: "getCheckpoint",
      summary: "Read the log's latest checkpoint",
      responses: { 200: text("A signed note, as in c2sp.org/tlog-checkpoint."), ...NO_LOG_FILE },
    }),
  },
  "/log/{keyId}/tile/{level}/{index}": tile("getTile", "Read a full tile of the log"),
  "/log/{keyId}/tile/{level}/{index}.p/{width}": tile(
    "getPartialTile",
    "Read the start of a tile of the log",
    parameter("path", "width", "How many hashes or entries.", { type: "integer", minimum: 1 }),
  ),
};

const KEYTEXT = { type: "object", required: ["keytext"], properties: { keytext: STRING } };
const KEYSERVER = {
  "/pks/lookup": readable({
    operationId: "getOpenPgpKeys",
    summary: "Fetch or list OpenPGP keys, as gpg does",
    parameters: [
      parameter("query", "op", "Fetch, or list.", { enum: ["get", "index", "vindex"] }),
      parameter("query", "search", "An exact name, or 0x and a fingerprint or 16-digit key id."),
    ],
    responses: {
      200: {
        description: "The armoured keys, or their machine-readable index.",
        content: { "application/pgp-keys": { schema: STRING }, ...TEXT },
      },
      400: text("The query is malformed."),
      404: text("There is no such key."),
      ...BUSY,
    },
  }),
  "/pks/add": {
    post: {
      operationId: "addOpenPgpKeys",
      summary: "Send OpenPGP keys or revocations, as gpg does",
      requestBody: {
        required: true,
        content: { "application/x-www-form-urlencoded": { schema: KEYTEXT } },
      },
      responses: {
        200: text("One line for each key, with what came of it."),
        400: text("`keytext` holds no usable key."),
        403: text("The key's name is locked."),
        404: text("No name has that key."),
        409: text("The key is not newer than the stored one."),
        413: text("The upload is too large."),
        ...BUSY,
      },
    },
  },
};

const SERVER = {
  "/healthz": readable({
    operationId: "getLiveness",
    summary: "Ask whether the process serves",
    responses: { 200: text("It does.") },
  }),
  "/readyz": readable({
    operationId: "getReadiness",
    summary: "Ask whether the server can do its work",
    responses: { 200: text("It can."), ...BUSY },
  }),
  "/openapi.json": readable({
    operationId: "getOpenApi",
    summary: "Read this description",
    responses: {
      200: {
        description: "The description.",
        content: { "application/json": { schema: { type: "object" } } },
      },
      ...LIMITED,
    },
  }),
};

const DOCUMENT = JSON.stringify({
  openapi: "3.0.3",
  info: {
    title: "densys",
    version: JSON.parse(readFileSync(packagePath("package.json"), "utf8")).version,
    description:
      "A public-key and IPv6 phonebook. An error is one line of text with the cause and the remedy. Provisioning, replay-proof writes and watching are RPCs on the same port, which server reflection describes.",
  },
  servers: [{ url: "/" }],
  // A write carries its signature in the body.
  security: [],
  paths: { "/{name}/{file}": FILE, ...LOG, ...KEYSERVER, ...SERVER },
});

export function serveOpenApi(_request: Request, response: Response): void {
  sendText(response, 200, DOCUMENT, { "content-type": "application/json" });
}
