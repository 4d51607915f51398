import { Scheme } from "../../src/client/index.js";
import { encodeRecoveryStatement } from "../../src/protocol/signing/recovery-statement.js";
import { bareSign } from "./interfaces.js";

const METHODS = {
  set: "setRecoveryKey",
  replace: "replaceRecoveryKey",
  remove: "removeRecoveryKey",
  recover: "recover",
};

/** Signs a recovery change with none of the library's checks, and gives a function that sends it. */
export function recoveryRequest(state, operation, signer, heir, content = heir?.publicKey.key) {
  const { name, registrationId } = state;
  const counter = state.recoveryCounter + 1n;
  const statement = encodeRecoveryStatement(state, {
    operation,
    counter: Number(counter),
    content: content ?? new Uint8Array(),
    scheme: "ed25519",
  });
  const request = {
    name,
    signature: { registrationId, counter, signature: bareSign(signer, statement) },
    ...(heir && { newKeySignature: bareSign(heir, statement) }),
    ...(operation === "recover" ? { content, scheme: Scheme.ED25519 } : { recoveryKey: content }),
  };
  return (rpc, changed, options) => rpc[METHODS[operation]]({ ...request, ...changed }, options);
}
