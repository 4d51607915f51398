// The one hop from the process that a client has reached to the one that holds the listener. It is
// a WebSocket to that process's inner address, which answers only those who know its secret.

import { createHmac, timingSafeEqual } from "node:crypto";
import { create, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { WebSocket } from "ws";
import {
  RelayEnding,
  RelayEventSchema,
  type RelayForward,
  RelayForwardSchema,
  RelayHopSchema,
} from "../../../gen/densys/v1/relay_pb.js";
import type { RelayProcess } from "../../phonebook/relay/registrations.js";
import { isIpv6 } from "../../protocol/base/address.js";
import { decode, RELAY_PATH, WEBSOCKET_OPTIONS } from "../../protocol/relay/wire.js";
import type { Waiting } from "./calls.js";
import { RelaySocket } from "./socket.js";
import { splice } from "./splice.js";

/** Under the time that a call has, so that an address which drops packets gets into the log. */
const CONNECT_TIMEOUT_MS = 4000;

interface HopEvents {
  onOpen(socket: RelaySocket): void;
  onFailure(): void;
}

/** Passes on a grant or a refusal. Otherwise the client hears nothing, and its deadline answers. */
export function forward(
  client: Waiting,
  { host, port, secret }: RelayProcess,
  request: MessageInitShape<typeof RelayForwardSchema>,
  { onOpen, onFailure }: HopEvents,
): void {
  const url = `ws://${isIpv6(host) ? `[${host}]` : host}:${port}${RELAY_PATH}`;
  const ws = new WebSocket(url, { ...WEBSOCKET_OPTIONS, handshakeTimeout: CONNECT_TIMEOUT_MS });
  let isSpliced = false;
  client.socket.onClose(() => isSpliced || ws.terminate());
  ws.on("error", () => client.socket.isOpen && onFailure());
  ws.once("upgrade", ({ socket: tcp }) => {
    const hop = new RelaySocket(ws, tcp);
    onOpen(hop);
    const onAnswer = (message: Buffer): void => {
      const answer = decode(RelayEventSchema, message)?.kind.case;
      if (!client.socket.isOpen) return;
      if (answer === "ready") {
        isSpliced = true;
        client.grant();
        splice(client.socket, hop);
      } else if (answer === "refusal") {
        client.socket.ws.send(message);
        client.socket.end(RelayEnding.UNSPECIFIED);
      }
    };
    hop.expect((message) => {
      const event = decode(RelayEventSchema, message)?.kind;
      if (event?.case !== "challenge") return;
      const bytes = toBinary(RelayForwardSchema, create(RelayForwardSchema, request));
      const mac = macOf(secret, event.value.nonce, bytes);
      ws.send(toBinary(RelayHopSchema, create(RelayHopSchema, { forward: bytes, mac })));
      hop.expect(onAnswer);
    });
  });
}

/** What another process asks for, if it knows this one's secret. */
export function readForward(
  message: Buffer,
  secret: Uint8Array,
  nonce: Uint8Array,
): RelayForward | undefined {
  const hop = decode(RelayHopSchema, message);
  if (!hop) return undefined;
  const expected = macOf(secret, nonce, hop.forward);
  const isOurs = hop.mac.length === expected.length && timingSafeEqual(hop.mac, expected);
  return isOurs ? decode(RelayForwardSchema, hop.forward) : undefined;
}

function macOf(secret: Uint8Array, nonce: Uint8Array, request: Uint8Array): Uint8Array {
  return createHmac("sha256", secret).update(nonce).update(request).digest();
}
