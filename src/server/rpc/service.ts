import type { ServiceImpl } from "@connectrpc/connect";
import type { PhonebookService } from "../../../gen/densys/v1/phonebook_pb.js";
import type { WriteRequest } from "../../phonebook/write/authorize.js";
import type { RecoveryOperation } from "../../protocol/recovery-change.js";
import type { Services } from "../services.js";
import { toBatchGetResponse } from "./batch-encoding.js";
import { unaryMethods } from "./call.js";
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
} from "./responses.js";
import { watchMethod } from "./watch-method.js";

/** Each method parses, calls one operation and formats. */
export function phonebookService(services: Services): ServiceImpl<typeof PhonebookService> {
  const { phonebook } = services;
  const unary = unaryMethods(services);

  const write = <In extends { name: string }>(parse: (request: In) => WriteRequest) =>
    unary(async (request: In, source) => {
      const { revision, notice } = await phonebook.write(source, request.name, parse(request));
      return { revision: BigInt(revision), notice };
    });

  const recovery = (operation: RecoveryOperation) =>
    unary(async (message: RecoveryMessage, source) => {
      const request = parseRecovery(operation, message);
      const { revision } = await phonebook.changeRecovery(source, message.name, request);
      return { revision: BigInt(revision) };
    });

  return {
    checkName: unary(async ({ name }, source) =>
      toNameCheck(await phonebook.checkName(source, name)),
    ),

    getChallenge: unary(async (_request, source) => toChallenge(await phonebook.challenge(source))),

    provision: unary(async ({ name, key, scheme, captcha, inviteToken }, source) => {
      const owner = { key, scheme: parseScheme(scheme) ?? "ed25519" };
      const { entry, warning } = await phonebook.provision(source, {
        name,
        owner,
        captcha,
        inviteToken,
      });
      return { record: toRecord(entry, services), warning };
    }),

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
