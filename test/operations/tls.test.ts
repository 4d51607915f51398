// @module-tag slow
import { once } from "node:events";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect } from "node:tls";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { expect, onTestFinished, test } from "vitest";
import { Identity, PhonebookService } from "../../src/client/index.js";
import { examplesIn } from "../support/docs.js";
import { concat, repoPath, tempDir, tempFile } from "../support/files.js";
import { bareSign } from "../support/interfaces.js";
import { makeCertificate } from "../support/network.js";
import { eventually, freePort, start, succeed } from "../support/processes.js";
import { echoedFrom } from "../support/relay.js";
import { access, INVITE, launch, uniqueName } from "../support/server.js";
import { describeWith } from "../support/tools.js";

/** Provisions, writes and watches through both kinds of transport. */
async function exercise(baseUrl, cert) {
  const nodeOptions = { ca: readFileSync(cert), servername: "localhost" };
  for (const transport of [
    createGrpcTransport({ baseUrl, nodeOptions }),
    createConnectTransport({ baseUrl, nodeOptions, httpVersion: "1.1" }),
  ]) {
    const [client, name, identity] = [
      access(baseUrl).client({ transport }),
      uniqueName(),
      Identity.generate(),
    ];
    await client.provision(name, identity, { inviteToken: INVITE });
    const updates = client.watch([name]);
    await updates.next();
    await client.put(name, "gua", "::1", identity);
    expect((await updates.next()).value.record.address).toBe("::1");
    await updates.return();
    await expect(client.put(name, "gua", "2001:db8::1", identity)).rejects.toMatchObject({
      reason: "wrong_source",
    });
    await expect(
      createClient(PhonebookService, transport).get({ name: "nobody", file: 1 }),
    ).rejects.toThrow(/no name/);
  }
}

describeWith(["openssl"], "native TLS", () => {
  test("serves both HTTP versions, and takes a renewed certificate without a restart", async () => {
    const [first, second] = [await makeCertificate("first"), await makeCertificate("second")];
    const server = await launch({ tlsCert: first.cert, tlsKey: first.key });
    onTestFinished(() => server.stop());
    const handshake = async (...ALPNProtocols) => {
      const socket = connect({
        host: "::1",
        port: server.port,
        ALPNProtocols,
        rejectUnauthorized: false,
      });
      await once(socket, "secureConnect");
      const seen = [socket.alpnProtocol, socket.getPeerCertificate().subject.CN];
      socket.destroy();
      return seen;
    };
    await exercise(server.url, first.cert);
    expect([await handshake("http/1.1", "h2"), await handshake("http/1.1")]).toEqual([
      ["h2", "first"],
      ["http/1.1", "first"],
    ]);

    copyFileSync(second.cert, first.cert);
    await eventually(() => expect(server.logs.join()).toContain("keeping the old one"));
    expect(await handshake("h2")).toEqual(["h2", "first"]);
    copyFileSync(second.key, first.key);
    await eventually(async () => expect(await handshake("h2")).toEqual(["h2", "second"]));
  });
});

describeWith(["nginx", "openssl", "curl"], "the nginx recipe", () => {
  test("keeps the source check, gRPC, watches, the relay and odd names working", async () => {
    // nginx reaches densys over IPv4, so only the forwarded address can pass the check.
    const [{ cert, key }, port, folder] = [await makeCertificate(), await freePort(), tempDir()];
    const url = `https://[::1]:${port}`;
    const server = await launch({ trustedProxies: ["127.0.0.1/32"], publicUrl: url });
    const recipe = examplesIn("docs/operations.md", "nginx")[0]
      .replaceAll("127.0.0.1:8080", `127.0.0.1:${server.port}`)
      .replace("listen 443", `listen 127.0.0.1:${port}`)
      .replace("[::]:443", `[::1]:${port}`)
      .replace(/\S+fullchain.pem/, cert)
      .replace(/\S+privkey.pem/, key);
    const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
      .map((kind) => `${kind}_temp_path ${folder};`)
      .join("");
    writeFileSync(
      join(folder, "nginx.conf"),
      `daemon off; master_process off; pid pid; events {} http { access_log off; ${paths} ${recipe} }`,
    );
    const nginx = start(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]);
    onTestFinished(() => nginx.stop().then(server.stop));
    const curl = async (...args) =>
      (await succeed(["curl", "-sS", "--cacert", cert, ...args])).stdout;
    await eventually(async () => expect(await curl(`${url}/readyz`), nginx.stderr).toBe("ready\n"));

    await exercise(url, cert);
    const relayed = await echoedFrom(url, await server.provision(), { SSL_CERT_FILE: cert });
    expect(relayed).toEqual({
      echoed: 3_000_000,
      local: relayed.seenAs,
      seenAs: { address: "::1", port: expect.any(Number) },
    });
    const { identity } = await server.provision("a//Þ");
    const post = (address) =>
      curl(
        "--http1.1",
        "-H",
        "X-Forwarded-For: 2001:db8::1",
        "--data-binary",
        `@${tempFile(concat(bareSign(identity, address), address))}`,
        `${url}/a%2F%2FÞ/gua`,
      );
    expect([await post("::1"), await post("2001:db8::1")]).toEqual([
      expect.stringContaining("accepted"),
      expect.stringContaining("came from ::1"),
    ]);
    const reflection = await succeed([
      repoPath("node_modules/.bin/buf"),
      "curl",
      "--protocol=grpc",
      "--cacert",
      cert,
      "--list-services",
      url,
    ]);
    expect(reflection.stdout).toContain("PhonebookService");
  });
});
