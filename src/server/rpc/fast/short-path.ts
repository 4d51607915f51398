// The short path: a fast path for unary calls, around the Connect library's general adapter, which
// costs several times what a lookup does. It takes only "plain" calls (see plain-call.ts), and
// promises the same handler, limits, answer and metrics as the library would give. A call that
// turns out not to be plain is handed to the library, with the bytes read so far put back.

import type { Readable } from "node:stream";
import { create, type DescMethod, type MessageInitShape } from "@bufbuild/protobuf";
import { ConnectError, createContextValues } from "@connectrpc/connect";
import { isRefusal } from "../../../protocol/base/errors.js";
import { type Request, type Response, send } from "../../base/exchange.js";
import type { Services } from "../../base/services.js";
import type { Caller } from "../../base/source-address.js";
import type { RawStream } from "../../http/raw-stream.js";
import { type Arrival, arrive, checkMessage } from "../call/admission.js";
import {
  type Answer,
  CALL,
  type CallContext,
  operationOf,
  toConnectError,
  unreadableAnswer,
  wasUnreadable,
} from "../call/call.js";
import type { createMethodSerializationLookup } from "../call/connect-internals.js";
import { atDeadline } from "../call/deadline.js";
import { markUnknownEnums } from "../call/unknown-enums.js";
import { type Framing, framingOf } from "./plain-call.js";

export interface UnaryMethod {
  method: DescMethod;
  codecs: ReturnType<typeof createMethodSerializationLookup>;
  handle(request: unknown, context: CallContext): Promise<MessageInitShape<DescMethod["output"]>>;
  serveWithConnect(request: Request, response: Response, arrival: Arrival): Promise<void>;
}

/** What the short path needs of HTTP/1.1 or HTTP/2. */
interface Exchange {
  caller: Caller;
  body: Readable;
  isGone(): boolean;
  send(answer: Answer): void;
  /** Node's request and response, with `read` back at the start of the body. */
  putBack(read: Buffer[]): [Request, Response];
}

export class ShortPath {
  readonly #services: Services;
  readonly #methods: Map<string | undefined, UnaryMethod>;

  /** `methods` is keyed by URL path. */
  constructor(services: Services, methods: Map<string, UnaryMethod>) {
    this.#services = services;
    this.#methods = methods;
  }

  /** Returns whether it took the request, and otherwise leaves it untouched. */
  takeHttp1(request: Request, response: Response): boolean {
    const unary = request.method === "POST" && this.#methods.get(request.url);
    const framing = unary && request.httpVersion === "1.1" && framingOf(request.headers, false);
    if (!unary || !framing) return false;
    this.#read(unary, framing, {
      caller: request,
      body: request,
      isGone: () => false,
      send: ([status, headers, body]) => send(response, status, headers, body),
      putBack(read) {
        request.pause().unshift(Buffer.concat(read));
        return [request, response];
      },
    });
    return true;
  }

  takeHttp2(raw: RawStream): boolean {
    const unary = raw.headers[":method"] === "POST" && this.#methods.get(raw.headers[":path"]);
    const framing = unary && framingOf(raw.headers, true);
    if (!unary || !framing) return false;
    this.#read(unary, framing, {
      caller: raw,
      body: raw.stream,
      isGone: () => raw.isGone,
      send: (answer) => raw.send(...answer),
      putBack: (read) => raw.wrap(read),
    });
    return true;
  }

  #read(unary: UnaryMethod, framing: Framing, exchange: Exchange): void {
    const { body, caller } = exchange;
    const arrival = arrive(this.#services, caller, unary.method);
    const chunks: Buffer[] = [];
    let length = 0;
    const fail = (error: unknown): void => {
      this.#services.telemetry.bug(error);
      body.destroy();
    };
    const handOver = (): void => {
      clearTimeout(timer);
      body.off("data", onData).off("end", onEnd);
      if (exchange.isGone()) return;
      unary.serveWithConnect(...exchange.putBack(chunks), arrival).catch(fail);
    };
    const onData = (chunk: Buffer): void => {
      chunks.push(chunk);
      length += chunk.length;
      if (!framing.allows(chunks[0] as Buffer, length)) handOver();
    };
    const onEnd = (): void => {
      clearTimeout(timer);
      // An HTTP/2 stream also emits "end" when it is reset, perhaps with half a message.
      if (exchange.isGone()) return;
      const message = framing.messageIn(Buffer.concat(chunks));
      if (!message) handOver();
      else this.#answer(unary, framing, caller, arrival, message).then(exchange.send).catch(fail);
    };
    // Refusing a caller that is too slow, or over its rate limit, is left to the library.
    const timer = atDeadline(arrival.deadline, handOver);
    if (timer) body.on("close", () => clearTimeout(timer));
    if (arrival.refusal) handOver();
    else body.on("data", onData).on("end", onEnd);
  }

  async #answer(
    { method, codecs, handle }: UnaryMethod,
    framing: Framing,
    caller: Caller,
    { admission, startedAt, deadline }: Arrival,
    message: Buffer,
  ): Promise<Answer> {
    const { isBinary } = framing;
    const format = isBinary ? "binary" : "json";
    const call = { request: caller, deadline, reached: false };
    try {
      const refused = checkMessage(admission, method.input, format, message);
      if (refused) await refused;
      const input = markUnknownEnums(method.input, format, message);
      const output = await handle(codecs.getI(isBinary).parse(input), {
        method,
        values: createContextValues().set(CALL, call),
        requestHeader: { get: (name) => caller.headers[name]?.toString() ?? null },
      });
      return framing.answer(codecs.getO(isBinary).serialize(create(method.output, output)));
    } catch (cause) {
      // A handler counts its own refusals and throws a ConnectError. This one is from the limits.
      if (isRefusal(cause))
        this.#services.telemetry.finished("rpc", operationOf(method), startedAt, cause);
      const error = cause instanceof ConnectError ? cause : toConnectError(cause);
      const answer = framing.refuse(error);
      return wasUnreadable(call, answer[0]) ? unreadableAnswer() : answer;
    }
  }
}
