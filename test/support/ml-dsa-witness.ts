import { hash } from "node:crypto";
import { ml_dsa44 } from "@noble/post-quantum/ml-dsa.js";
import { seedOf } from "./memory-log.js";

const u64 = (value) => Buffer.from(value.toString(16).padStart(16, "0"), "hex");
const sized = (text) => Buffer.concat([Buffer.of(Buffer.byteLength(text)), Buffer.from(text)]);

/** A witness's key id and policy line, for a key of any type. */
export function witnessLine(name, type, key) {
  const typed = Buffer.concat([Buffer.of(type), key]);
  const id = hash("sha256", Buffer.concat([Buffer.from(`${name}\n`), typed])).slice(0, 8);
  return { id, line: `witness ${name} ${name}+${id}+${typed.toString("base64")}` };
}

/** Cosigns as c2sp.org/tlog-cosignature says, with none of the code under test. */
export function mlDsaWitness(name) {
  const { publicKey, secretKey } = ml_dsa44.keygen(seedOf(name));
  const { id, line } = witnessLine(name, 6, publicKey);
  const cosign = ({ origin, size, root }) => {
    const time = u64(Math.floor(Date.now() / 1000));
    const parts = [
      Buffer.from("subtree/v1\n\0"),
      sized(name),
      time,
      sized(origin),
      u64(0),
      u64(size),
      root,
    ];
    const signature = ml_dsa44.sign(Buffer.concat(parts), secretKey);
    return { name, keyId: id, signature: Buffer.concat([time, signature]) };
  };
  return { line, cosign };
}
