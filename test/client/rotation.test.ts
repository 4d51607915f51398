import { expect, test } from "vitest";
import { tailOnRotation } from "../../src/client/owner/rotation.js";

test.each([
  { length: 67, verified: true, kept: [64, 65, 66], lost: 0 },
  { length: 67, verified: false, kept: [], lost: 3 },
  { length: 32, verified: false, kept: [], lost: 0 },
])("a rotation of $length bytes, verified: $verified", ({ length, verified, kept, lost }) => {
  const content = Uint8Array.from({ length }, (_, index) => index);
  expect(tailOnRotation({ content, verified })).toEqual({ kept: Uint8Array.from(kept), lost });
});
