// LogService: the transparency log's policy and proofs.

import type { ServiceImpl } from "@connectrpc/connect";
import type { LogService } from "../../../../gen/densys/v1/log_pb.js";
import { NO_BYTES } from "../../../protocol/base/bytes.js";
import { toWireProof } from "../../../protocol/log/proof.js";
import type { Services } from "../../base/services.js";
import { unaryMethods } from "../call/call.js";
import { toBatchProveResponse } from "./encoding.js";

export function logService(services: Services): ServiceImpl<typeof LogService> {
  const { log } = services.phonebook;
  const unary = unaryMethods(services);

  return {
    getPolicy: unary(async (_request, source) => ({ policy: await log.policy(source) })),

    prove: unary(async ({ name, knownSize }, source) => {
      const { epoch, results } = await log.prove(source, [name], Number(knownSize));
      const [result] = results;
      if (!result || result instanceof Error) throw result;
      return { epoch, proof: toWireProof(result) };
    }),

    batchProve: unary(async ({ names, knownSize }, source, { requestHeader }) => {
      const { epoch, results } = await log.prove(source, names, Number(knownSize));
      return toBatchProveResponse(epoch, results, requestHeader.get("content-type"));
    }),

    getChain: unary(async ({ name, afterVersion }, source) => ({
      links: (await log.chain(source, name, Number(afterVersion))).map(({ record, hash }) => ({
        content: record
          ? { case: "record" as const, value: record }
          : { case: "recordHash" as const, value: hash ?? NO_BYTES },
      })),
    })),

    proveConsistency: unary(async ({ oldSize, newSize }, source) => ({
      consistency: await log.proveConsistency(source, Number(oldSize), Number(newSize)),
    })),
  };
}
