import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { afterAll } from "vitest";
import { tempDir } from "./files.js";
import { run, succeed } from "./processes.js";

/** Gives a function that makes two hosts joined by a cable, in network namespaces of their own. */
export function useNetwork() {
  const namespaces = [];
  afterAll(() => Promise.all(namespaces.map((name) => run(["ip", "netns", "delete", name]))));

  async function host() {
    const name = `densys-${randomUUID().slice(0, 8)}`;
    await succeed(["ip", "netns", "add", name]);
    namespaces.push(name);
    const inside = ["ip", "netns", "exec", name];
    const ip = (line) => succeed([...inside, "ip", ...line.split(" ")]);
    await ip("link set lo up");
    return { name, inside, ip };
  }

  return async (serverAddress, deviceAddress) => {
    const [server, device] = [await host(), await host()];
    await server.ip(`link add cable type veth peer name cable netns ${device.name}`);
    for (const [end, address] of [
      [server, serverAddress],
      [device, deviceAddress],
    ]) {
      await succeed([
        ...end.inside,
        "sh",
        "-c",
        "echo 0 > /proc/sys/net/ipv6/conf/cable/accept_dad",
      ]);
      await end.ip("link set cable up");
      await end.ip(`address add ${address}/64 dev cable nodad`);
    }
    return { server, device };
  };
}

/** A self-signed certificate for loopback and any further addresses. */
export async function makeCertificate(commonName = "densys test", addresses = []) {
  const folder = tempDir();
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const names = [
    "DNS:localhost",
    ...["::1", "127.0.0.1", ...addresses].map((address) => `IP:${address}`),
  ];
  await succeed([
    ..."openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(" "),
    ...[
      "-subj",
      `/CN=${commonName}`,
      "-addext",
      `subjectAltName=${names}`,
      "-out",
      cert,
      "-keyout",
      key,
    ],
  ]);
  return { cert, key };
}
