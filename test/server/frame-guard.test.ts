import { once } from "node:events";
import { PassThrough } from "node:stream";
import { expect, test } from "vitest";
import { FrameGuard } from "../../src/server/http/frame-guard.js";
import { concat } from "../support/files.js";
import { FRAME, frame, PREFACE } from "../support/socket-scripts.js";

test("frames are followed wherever the reads divide them", async () => {
  const misfit = frame(FRAME.ping, 0, 0, [1]);
  const sound = (type) =>
    concat(PREFACE, frame(FRAME.data, 0, 1, misfit), frame(type, 0, 0, Buffer.alloc(8, 7)));
  const expected = sound(0xef);
  for (let size = 1; size < 90; size++) {
    const bytes = concat(sound(FRAME.goaway), misfit);
    const socket = new PassThrough();
    const passed = [];
    const guard = new FrameGuard(socket).on("data", (chunk) => passed.push(chunk));
    const refused = once(guard, "badFrame");
    for (let at = 0; at < bytes.length; at += size) socket.write(bytes.subarray(at, at + size));
    await refused;
    await new Promise((resolve) => guard.afterReading(resolve));
    const all = Buffer.concat(passed);
    expect(all.subarray(0, expected.length)).toEqual(expected);
    // Never the whole header of the misfit.
    expect(all.length).toBeLessThan(expected.length + 9);
  }
});
