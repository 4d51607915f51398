import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import dnsPacket from "dns-packet";
import { NAMES, nameAt } from "./dataset.mjs";
import { CONNECTIONS, checking, costing, execute, inputFile } from "./load.mjs";
import { ZONE } from "./servers.mjs";

const MOST_QUERIES = 60_000;
/** An answer with an address has about 70 bytes, and a signature adds over 100. */
const SIGNED_BYTES = 170;

const anyHost = () => `${nameAt(randomInt(NAMES))}.${ZONE}`;

async function dnsperf(port, seconds, queries, isSigned) {
  const { stdout } = await execute("dnsperf", [
    ...["-s", "127.0.0.1", "-p", port, "-d", queries, "-l", seconds].map(String),
    ...["-c", CONNECTIONS, "-q", CONNECTIONS, isSigned ? "-D" : "-e"].map(String),
  ]);
  const figure = (pattern) => Number(pattern.exec(stdout)?.[1] ?? 0);
  const requests = figure(/Queries sent: +(\d+)/);
  if (isSigned && figure(/response (\d+)/) < SIGNED_BYTES)
    throw new Error("the answers are too short to be signed");
  return {
    requests,
    rate: figure(/per second: +([\d.]+)/),
    errors: requests - figure(/NOERROR (\d+)/),
  };
}

async function answersRight(port, isSigned) {
  const socket = createSocket("udp4");
  const flags = isSigned ? dnsPacket.DNSSEC_OK : 0;
  const query = dnsPacket.encode({
    questions: [{ type: "AAAA", name: anyHost() }],
    additionals: [{ type: "OPT", name: ".", udpPayloadSize: 1232, flags }],
  });
  socket.send(query, port, "127.0.0.1");
  const answered = once(socket, "message", { signal: AbortSignal.timeout(5000) });
  const [reply] = await answered.finally(() => socket.close());
  const [address, signature] = dnsPacket.decode(reply).answers;
  return (
    /^(::1|2001:db8:1234:5678:9abc:def0:1234:5678)$/.test(address.data) &&
    isSigned === (signature?.type === "RRSIG")
  );
}

export function dnsAaaa(server, seconds, isSigned) {
  const lines = Array.from({ length: MOST_QUERIES * seconds }, () => `${anyHost()} AAAA\n`);
  const [queries, port] = [inputFile("queries", lines.join("")), server.dnsPort];
  return costing(server, () =>
    checking(() => answersRight(port, isSigned), dnsperf(port, seconds, queries, isSigned)),
  );
}
