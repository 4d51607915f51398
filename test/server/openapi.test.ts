// @module-tag slow
import { Validator } from "@seriousme/openapi-schema-validator";
import * as openpgp from "openpgp";
import { beforeAll, expect, test } from "vitest";
import { sign } from "../../src/client/index.js";
import { ARRIVAL_ALLOWANCES } from "../../src/phonebook/limits/capacity.js";
import { FILE_NAMES } from "../../src/protocol/records/files.js";
import { fixedRoutes } from "../../src/server/router.js";
import { concat } from "../support/files.js";
import { shutOut } from "../support/outage.js";
import { pgpKey } from "../support/pgp.js";
import { eventually } from "../support/processes.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";

const METHODS = ["get", "head", "post", "put", "patch", "delete"];
const FILE = "/{name}/{file}";
const FULL_TILE = "/log/{keyId}/tile/{level}/{index}";

const server = useServer({ rateLimit: "on" });
let api;
let values;
beforeAll(async () => {
  api = await (await server.fetch("/openapi.json")).json();
  const [, keyId] = (await (await server.fetch("/log/policy")).text()).match(/\+([0-9a-f]{8})\+/);
  values = { name: "alice", file: "key", keyId, level: "entries", index: "000", width: 1 };
});

const operations = () =>
  Object.entries(api.paths).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => [method, path]),
  );
const fill = (path, given) =>
  path.replace(/{(\w+)}/g, (_all, name) => given?.[name] ?? values[name]);

test("the description is valid OpenAPI, and declares the parameters of its paths", async () => {
  expect(await new Validator().validate(structuredClone(api))).toEqual({ valid: true });
  for (const [path, { parameters = [] }] of Object.entries(api.paths)) {
    const declared = parameters.filter((one) => one.in === "path").map(({ name }) => name);
    expect(declared).toEqual(path.match(/(?<={)\w+/g) ?? []);
  }
  const ids = operations().map(([method, path]) => api.paths[path][method].operationId);
  expect(new Set(ids).size).toBe(ids.length);
});

test("it has every route, and a route takes exactly the methods that it lists", async () => {
  for (const [path] of fixedRoutes({})) expect(api.paths).toHaveProperty([path]);
  expect(api.paths[FILE].parameters[1].schema.enum).toEqual(FILE_NAMES);
  for (const [path, item] of Object.entries(api.paths)) {
    for (const method of METHODS) {
      const { status } = await server.fetch(fill(path), { method: method.toUpperCase() });
      expect(status !== 405, `${method} ${path}`).toBe(method in item);
    }
  }
});

test("every answer is described, and every described answer is given", async () => {
  const seen = new Set();
  async function ask(method, path, { query = "", headers, body, ...given } = {}) {
    const init = { method: method.toUpperCase(), headers, body };
    const response = await server.fetch(fill(path, given) + query, init);
    const label = `${method} ${path} ${response.status}`;
    const described = api.paths[path][method].responses[response.status];
    expect(described, label).toBeDefined();
    for (const name of ["ETag", "Retry-After"])
      expect(response.headers.has(name), `${label} ${name}`).toBe(
        name in (described.headers ?? {}),
      );
    if ((await response.arrayBuffer()).byteLength > 0)
      expect(described.content, label).toHaveProperty([
        response.headers.get("content-type").split(";")[0],
      ]);
    else expect(described.content, label).toBeUndefined();
    seen.add(label);
    return response.status;
  }
  async function read(path, given) {
    await ask("head", path, given);
    return ask("get", path, given);
  }

  const [pgp, stranger] = [await pgpKey(), await pgpKey()];
  const { identity, key } = await server.provision("alice", pgp.identity);
  const signed = (content) => ({ body: sign(identity, content) });
  const stale = { headers: { "if-match": '"other"' } };
  for (const given of [{}, { name: "%ff" }, { name: "nobody" }, stale]) {
    await read(FILE, given);
    await ask("post", FILE, { ...signed(key), ...given });
    if (Object.keys(given).length > 0) await ask("delete", FILE, { ...signed(key), ...given });
  }
  await read(FILE, { headers: { "if-none-match": "*" } });
  for (const method of ["post", "delete"]) {
    await ask(method, FILE, { body: concat(Buffer.alloc(64), key) });
    await ask(method, FILE, { body: Buffer.alloc(5000) });
  }
  await ask("delete", FILE, signed(concat(key, "not what is stored")));
  for (const method of ["post", "delete"])
    await ask(method, FILE, { file: "gua", ...signed("::1") });
  const newer = await pgp.exportAt(new Date(Date.now() - 60_000));
  for (const body of [newer, pgp.exported]) await ask("post", FILE, { file: "pki", body });

  for (const query of ["?op=get&search=alice", "?op=index&search=alice", "?op=get&search=bob", ""])
    await read("/pks/lookup", { query });
  const add = (keyring) => {
    const keytext = openpgp.armor(openpgp.enums.armor.publicKey, keyring);
    return ask("post", "/pks/add", { body: new URLSearchParams({ keytext }) });
  };
  const tooMany = concat(...Array(21).fill(newer));
  for (const keyring of [newer, pgp.exported, stranger.exported, pgp.secret, tooMany])
    await add(keyring);
  await server.client().lock("alice", identity);
  await add(await pgp.exportAt(new Date()));

  // A full tile takes 256 entries, which is more than one address may provision.
  for (let index = 0; index < 256; index++) {
    const request = { name: uniqueName(), owner: identity.publicKey, inviteToken: INVITE };
    await server.phonebook.provision(`192.0.2.${index}`, request);
  }
  await eventually(async () => expect(await read(FULL_TILE)).toBe(200), 60_000);
  for (const path of Object.keys(api.paths).filter((path) => api.paths[path].get))
    for (const given of [{}, { keyId: "00000000" }]) await read(path, given);

  const bodies = {
    [FILE]: signed(key).body,
    "/pks/add": new URLSearchParams({
      keytext: openpgp.armor(openpgp.enums.armor.publicKey, newer),
    }),
  };
  const askAll = async () => {
    for (const [method, path] of operations()) {
      const body = ["get", "head"].includes(method) ? undefined : bodies[path];
      await ask(method, path, { query: "?op=get&search=alice", body });
    }
  };
  const letIn = await shutOut(server);
  await askAll();
  await letIn();
  for (const kind of Object.keys(ARRIVAL_ALLOWANCES))
    server.phonebook.arrivals.owe(kind, "::1", 1e6);
  await askAll();

  const described = operations().flatMap(([method, path]) =>
    Object.keys(api.paths[path][method].responses).map((status) => `${method} ${path} ${status}`),
  );
  expect(described.filter((label) => !seen.has(label))).toEqual([]);
});
