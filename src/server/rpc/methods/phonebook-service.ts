// The RPC services, one in each file, of which PhonebookService is the main one. A method converts
// its request (requests.ts), calls one operation of the phonebook, and converts the result
// (responses.ts). Who may do what is decided in phonebook/, never here.

import type { MessageInitShape } from "@bufbuild/protobuf";
import type { MethodImpl, ServiceImpl } from "@connectrpc/connect";
import {
  type PhonebookService,
  WatchResponseSchema,
} from "../../../../gen/densys/v1/phonebook_pb.js";
import type { WatchEvent } from "../../../phonebook/watch/watcher.js";
import type { WriteRequest } from "../../../phonebook/write/authorize.js";
import { foldName } from "../../../protocol/names/name.js";
import type { RecoveryOperation } from "../../../protocol/records/changes.js";
import type { Services } from "../../base/services.js";
import { runCall, unaryMethods } from "../call/call.js";
import { longStream } from "../call/stream-relay.js";
import { toBatchGetResponse } from "./encoding.js";
import {
  boundWrite,
  parseDelete,
  parseFile,
  parseLookup,
  parsePut,
  parseRecovery,
  parseScheme,
  type RecoveryMessage,
} from "./requests.js";
import {
  toChallenge,
  toGetResponse,
  toKeyChange,
  toNameCheck,
  toRecord,
  toRecoveryChange,
  WATCH_EVENTS,
} from "./responses.js";

export function phonebookService(services: Services): ServiceImpl<typeof PhonebookService> {
  const { phonebook } = services;
  const unary = unaryMethods(services);

  const write = <In extends { name: string }>(parse: (request: In) => WriteRequest) =>
    unary(async (request: In, source, _context, deadline) => {
      const { revision, notice } = await phonebook.write(
        source,
        request.name,
        parse(request),
        deadline,
      );
      return { revision: BigInt(revision), notice };
    });

  const recovery = (operation: RecoveryOperation) =>
    unary(async (message: RecoveryMessage, source, _context, deadline) => {
      const request = parseRecovery(operation, message);
      const { revision } = await phonebook.changeRecovery(source, message.name, request, deadline);
      return { revision: BigInt(revision) };
    });

  return {
    checkName: unary(async ({ name }, source) =>
      toNameCheck(await phonebook.checkName(source, name)),
    ),

    getChallenge: unary(async (_request, source) => toChallenge(await phonebook.challenge(source))),

    provision: unary(
      async ({ name, key, scheme, captcha, inviteToken }, source, _context, deadline) => {
        const owner = { key, scheme: parseScheme(scheme) ?? "ed25519" };
        const { entry, warning } = await phonebook.provision(source, {
          name,
          owner,
          captcha,
          inviteToken,
          deadline,
        });
        return { record: toRecord(entry, services), warning };
      },
    ),

    get: unary(async ({ name, file }, source) =>
      toGetResponse(await phonebook.get(source, name, parseFile(file))),
    ),

    batchGet: unary(async ({ lookups }, source, { requestHeader }) =>
      toBatchGetResponse(
        await phonebook.batchGet(source, lookups.map(parseLookup)),
        requestHeader.get("content-type"),
      ),
    ),

    getRecord: unary(async ({ name }, source) => ({
      record: toRecord(await phonebook.getEntry(source, name), services),
    })),

    getKeyHistory: unary(async ({ name, afterRevision }, source) => {
      const { changes, more } = await phonebook.keyHistory(source, name, Number(afterRevision));
      return { changes: changes.map(toKeyChange), more };
    }),

    getRecoveryHistory: unary(async ({ name, afterCounter }, source) => {
      const { changes, more } = await phonebook.recoveryHistory(source, name, Number(afterCounter));
      return { changes: changes.map(toRecoveryChange), more };
    }),

    watch: watchMethod(services),

    put: write(parsePut),

    delete: write(parseDelete),

    rotate: write(({ content, scheme, newKeySignature, boundSignature }) =>
      boundWrite(
        { operation: "rotate", scheme: parseScheme(scheme), content, newKeySignature },
        boundSignature,
      ),
    ),

    undoRotation: write(({ boundSignature }) => boundWrite({ operation: "undo" }, boundSignature)),

    setLock: write(({ locked, boundSignature }) =>
      boundWrite({ operation: locked ? "lock" : "unlock" }, boundSignature),
    ),

    setRecoveryKey: recovery("set"),
    replaceRecoveryKey: recovery("replace"),
    removeRecoveryKey: recovery("remove"),
    recover: recovery("recover"),
  };
}

function watchMethod(services: Services): MethodImpl<typeof PhonebookService.method.watch> {
  return async function* ({ names }, context) {
    const events = await runCall(services, context, (source) =>
      services.phonebook.watch(source, names, context.signal),
    );
    yield* longStream(context, WatchResponseSchema, toMessages(services, names, events));
  };
}

/** A caller may watch one name under several spellings, and gets each event under each of them. */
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
