import { Code, ConnectError, createClient } from "@connectrpc/connect";
import {
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { expect } from "vitest";
import { File, PhonebookService, Reason, RefusalSchema } from "../../src/client/index.js";
import { createSignature } from "../../src/protocol/base/eddsa.js";
import { concat } from "./files.js";

export const bareSign = ({ publicKey, seed }, content) =>
  createSignature(publicKey.scheme, seed, Buffer.from(content));

export const TRANSPORTS = {
  Connect: (baseUrl) => createConnectTransport({ baseUrl, httpVersion: "1.1", useHttpGet: true }),
  "Connect JSON over HTTP/2": (baseUrl) =>
    createConnectTransport({ baseUrl, httpVersion: "2", useBinaryFormat: false }),
  gRPC: (baseUrl) => createGrpcTransport({ baseUrl }),
  "gRPC-Web": (baseUrl) => createGrpcWebTransport({ baseUrl, httpVersion: "1.1" }),
};

/** The REST status that each Connect code stands for. */
const STATUSES = {
  [Code.InvalidArgument]: 400,
  [Code.PermissionDenied]: 403,
  [Code.NotFound]: 404,
  [Code.FailedPrecondition]: 409,
  [Code.Aborted]: 409,
  [Code.AlreadyExists]: 409,
  [Code.ResourceExhausted]: 413,
  [Code.Unavailable]: 503,
};

export const reasonOf = (error) =>
  Reason[ConnectError.from(error).findDetails(RefusalSchema)[0]?.reason];

/** The published operations in one shape: `{ status, content, message }`. No signer, no signature. */
export function rest(url) {
  const request = async (method, name, file, body) => {
    const response = await fetch(`${url}/${encodeURIComponent(name)}/${file}`, { method, body });
    const content = Buffer.from(await response.arrayBuffer());
    return { status: response.status, content, message: content.toString().trimEnd() };
  };
  const write = (method) => (name, file, content, signer) =>
    request(method, name, file, concat(signatureBy(signer, content) ?? "", content));
  return {
    get: (name, file) => request("GET", name, file),
    put: write("POST"),
    delete: write("DELETE"),
  };
}

const overRpc = (transport) => (url) => {
  const client = createClient(PhonebookService, transport(url));
  const call = (method, status, file, request) =>
    client[method]({ ...request, file: File[file.toUpperCase()] }).then(
      ({ content = [], notice }) => ({ status, content: Buffer.from(content), message: notice }),
      (error) => {
        expect(reasonOf(error), error.message).toBeDefined();
        return { status: STATUSES[error.code], message: error.rawMessage };
      },
    );
  const write = (method) => (name, file, content, signer) => {
    const authorization = signer && { case: "bareSignature", value: signatureBy(signer, content) };
    return call(method, 202, file, { name, content: Buffer.from(content), authorization });
  };
  return {
    get: (name, file) => call("get", 200, file, { name }),
    put: write("put"),
    delete: write("delete"),
  };
};

/** A signer is an identity, or a ready-made signature. */
const signatureBy = (signer, content) => (signer?.publicKey ? bareSign(signer, content) : signer);

export const INTERFACES = {
  REST: rest,
  ...Object.fromEntries(
    Object.entries(TRANSPORTS).map(([name, transport]) => [name, overRpc(transport)]),
  ),
};
