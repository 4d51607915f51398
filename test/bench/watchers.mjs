import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { nameAt } from "./dataset.mjs";

/** Opens a stream on a connection of its own for each of the first `count` names. */
export async function openWatches({ port }, count) {
  const sockets = [];
  while (sockets.length < count) {
    const opening = Array.from({ length: 100 }, () => {
      const message = `\n\x0e${nameAt(sockets.length)}`;
      const body = `\0\0\0\0${String.fromCharCode(message.length)}${message}`;
      const socket = connect(port, "::1");
      socket.write(
        `POST /densys.v1.PhonebookService/Watch HTTP/1.1\r\nHost: bench\r\nContent-Type: application/connect+proto\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
      );
      sockets.push(socket);
      return once(socket, "data");
    });
    await Promise.all(opening);
  }
  return {
    /** Resolves with the time at which `text` reaches a name's watcher, or with Infinity. */
    arrivalOf(index, text) {
      const socket = sockets[index];
      const arrived = new Promise((resolve) => {
        socket.on("data", function look(chunk) {
          if (!chunk.includes(text)) return;
          socket.off("data", look);
          resolve(performance.now());
        });
      });
      return Promise.race([arrived, sleep(5000, Number.POSITIVE_INFINITY, { ref: false })]);
    },
    async close() {
      for (const socket of sockets) socket.destroy();
      await sleep(1000);
    },
  };
}
