import { toBytes } from "../../../protocol/base/bytes.js";
import { labelOf } from "../../../protocol/log/map.js";
import { VrfProver } from "../../../protocol/log/vrf.js";
import type { FoldedName } from "../../../protocol/names/name.js";
import type { LabelledName } from "../../../store/log/log-writes.js";
import { SODIUM } from "../../crypto/sodium.js";

interface LabelJob {
  vrfSeed: Uint8Array;
  names: FoldedName[];
  withProofs: boolean;
}

/** Runs on either thread. */
export default function labelAll({ vrfSeed, names, withProofs }: LabelJob): LabelledName[] {
  const prover = new VrfProver(vrfSeed, SODIUM);
  return names.map((name) => {
    const input = toBytes(name);
    const { output, proof } = withProofs
      ? prover.prove(input)
      : { output: prover.output(input), proof: null };
    return { name, label: labelOf(output), vrfProof: proof };
  });
}
