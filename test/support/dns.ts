import { createSocket } from "node:dgram";
import { once } from "node:events";
import dnsPacket from "dns-packet";

export const question = (name, type, more) =>
  dnsPacket.encode({ type: "query", id: 7, questions: [{ name, type }], ...more });

/** Sends packets over UDP, and gives the first answer as it came. */
export async function exchange({ dnsPort }, ...packets) {
  const socket = createSocket("udp6");
  try {
    for (const packet of packets) socket.send(packet, dnsPort, "::1");
    return (await once(socket, "message", { signal: AbortSignal.timeout(15_000) }))[0];
  } finally {
    socket.close();
  }
}

export const dnsQuery = async (server, ...asked) =>
  dnsPacket.decode(await exchange(server, question(...asked)));
