import { expect, test } from "vitest";
import { tailOnRotation } from "../../src/client/owner/rotation.js";

const fileOf = (length, first = 0) => Uint8Array.from({ length }, (_, index) => first + index);

test.each([
  { length: 67, written: fileOf(67), kept: [64, 65, 66], lost: 0 },
  { length: 67, written: fileOf(66), kept: [], lost: 3 },
  { length: 67, written: fileOf(67, 1), kept: [], lost: 3 },
  { length: 67, written: fileOf(0), kept: [], lost: 3 },
  { length: 32, written: fileOf(67), kept: [], lost: 0 },
])("a rotation of $length bytes leaves out $lost", ({ length, written, kept, lost }) => {
  expect(tailOnRotation(fileOf(length), written)).toEqual({ kept: Uint8Array.from(kept), lost });
});
