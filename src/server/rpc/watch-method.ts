import type { MessageInitShape } from "@bufbuild/protobuf";
import type { MethodImpl } from "@connectrpc/connect";
import { type PhonebookService, WatchResponseSchema } from "../../../gen/densys/v1/phonebook_pb.js";
import type { WatchEvent } from "../../phonebook/watch/watcher.js";
import { foldName } from "../../protocol/name.js";
import type { Services } from "../services.js";
import { runCall } from "./call.js";
import { toRecord, WATCH_EVENTS } from "./responses.js";
import { longStream } from "./stream-relay.js";

export function watchMethod(services: Services): MethodImpl<typeof PhonebookService.method.watch> {
  return async function* ({ names }, context) {
    const events = await runCall(services, context, (source) =>
      services.phonebook.watch(source, names, context.signal),
    );
    yield* longStream(context, WatchResponseSchema, toMessages(services, names, events));
  };
}

/** One message for each way in which the caller spelled the name. */
async function* toMessages(
  services: Services,
  names: string[],
  events: AsyncGenerator<WatchEvent>,
): AsyncGenerator<MessageInitShape<typeof WatchResponseSchema>> {
  const spellings = [...new Set(names)].map((name) => ({ name, folded: foldName(name) }));
  for await (const found of events) {
    const event = WATCH_EVENTS[found.kind];
    if (found.kind === "heartbeat") {
      yield { event };
      continue;
    }
    const record = found.kind === "record" ? toRecord(found.entry, services) : undefined;
    for (const { name, folded } of spellings)
      if (folded === found.name) yield { event, name, record };
  }
}
