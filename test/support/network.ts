import { randomUUID } from "node:crypto";
import { isIP } from "node:net";
import { join } from "node:path";
import { afterAll } from "vitest";
import { tempDir } from "./files.js";
import { run, succeed } from "./processes.js";

/** Gives a function that makes a host, in a network namespace of its own. */
export function useHosts() {
  const namespaces = [];
  afterAll(() => Promise.all(namespaces.map((name) => run(["ip", "netns", "delete", name]))));

  return async () => {
    const name = `densys-${randomUUID().slice(0, 8)}`;
    await succeed(["ip", "netns", "add", name]);
    namespaces.push(name);
    const inside = ["ip", "netns", "exec", name];
    const ip = (line) => succeed([...inside, "ip", ...line.split(" ")]);
    await ip("link set lo up");
    return { name, inside, ip };
  };
}

/** Gives a function that makes two hosts joined by a cable. */
export function useNetwork() {
  const host = useHosts();
  return async (serverAddress, deviceAddress) => {
    const hosts = { server: await host(), device: await host() };
    await link(hosts, "cable", serverAddress, deviceAddress);
    return hosts;
  };
}

/** Joins two hosts by one more link, which has this name at both ends. */
export async function link({ server, device }, name, serverAddress, deviceAddress) {
  await server.ip(`link add ${name} type veth peer name ${name} netns ${device.name}`);
  for (const [end, address] of [
    [server, serverAddress],
    [device, deviceAddress],
  ]) {
    await setting(end, name, "accept_dad", 0);
    await end.ip(`link set ${name} up`);
    await end.ip(`address add ${address}/64 dev ${name} nodad`);
  }
}

/** Sets one of the kernel's IPv6 settings for a host's link. */
export const setting = ({ inside }, name, key, value) =>
  succeed([...inside, "sh", "-c", `echo ${value} > /proc/sys/net/ipv6/conf/${name}/${key}`]);

/** Put before a command, this lets it alone see `file` at `path`. */
export const withFileAt = (path, file) => [
  ...["unshare", "--mount", "sh", "-c", 'mount --bind "$0" "$1" && shift && exec "$@"'],
  ...[file, path],
];

/** A self-signed certificate for loopback and any further addresses or host names. */
export async function makeCertificate(commonName = "densys test", addresses = []) {
  const folder = tempDir();
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const names = [
    "DNS:localhost",
    ...["::1", "127.0.0.1", ...addresses].map(
      (address) => `${isIP(address) ? "IP" : "DNS"}:${address}`,
    ),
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
