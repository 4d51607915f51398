import { once } from "node:events";
import { Duplex } from "node:stream";
import { setImmediate as turn } from "node:timers/promises";
import { afterEach, describe, expect, test, vi } from "vitest";
import { Channel, WINDOW_BYTES } from "../../src/peer/channel/channel.js";
import { controlFrame, END_FRAME, uint32 } from "../../src/peer/channel/frames.js";

afterEach(() => void vi.useRealTimers());

async function settled() {
  for (let turns = 0; turns < 10; turns++) await turn();
}

/** Two channels over a wire that keeps what is written during an outage, as TCP does. */
function wired(version = 2) {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  let waiting: (() => void)[] | undefined;
  const carry = (step) => (waiting ? waiting.push(step) : process.nextTick(step));
  const wires = [0, 1].map(
    (side) =>
      new Duplex({
        read() {},
        write(chunk, _, done) {
          carry(() => wires[1 - side].push(chunk));
          done();
        },
        final: () => carry(() => wires[1 - side].push(null)),
        destroy(_, done) {
          carry(() => wires[1 - side].push(null));
          done();
        },
      }),
  );
  const [near, far] = wires.map((transport) => new Channel({ transport, version }, "peer"));
  const outcomes = ["open", "open"];
  for (const [side, channel] of [near, far].entries()) {
    once(channel, "close").then(
      () => (outcomes[side] = "closed"),
      (error) => (outcomes[side] = error.message),
    );
  }
  const down = () => (waiting = []);
  const up = () => {
    for (const step of waiting.splice(0)) step();
    waiting = undefined;
  };
  return { near, far, wires, outcomes, down, up };
}

async function pass(seconds) {
  for (let passed = 0; passed < seconds; passed += 5) {
    await settled();
    vi.advanceTimersByTime(5000);
  }
  await settled();
}

const CUT = expect.stringContaining("was cut");

describe.each([1, 2])("version %i", (version) => {
  test("the receipt waits until the data is read and stored", async () => {
    const { near, far, outcomes } = wired(version);
    near.resume().end("data");
    far.end();
    await pass(300);
    expect(outcomes).toEqual(["open", "open"]);
    let store: () => void;
    far.holdReceipt(new Promise((resolve) => (store = resolve)));
    far.resume();
    await pass(300);
    expect(outcomes).toEqual(["open", "open"]);
    store();
    await settled();
    expect(outcomes).toEqual(["closed", "closed"]);
    expect(vi.getTimerCount()).toBe(0);
  });

  test("data that cannot be stored fails both ends", async () => {
    const { near, far, outcomes } = wired(version);
    near.resume().end("data");
    const full = () => Promise.reject(new Error("disk full"));
    far.holdReceipt(once(far.end().resume(), "end").then(settled).then(full));
    await pass(10);
    expect(outcomes).toEqual([CUT, "disk full"]);
  });

  test.each([
    ["never reads, and is sent nothing", "", () => {}],
    ["reads with for await", "data", (far) => far.toArray()],
    ["reads an exact length", "data", (far) => far.read(4)],
  ])("a program that %s gives a receipt", async (_, data, read) => {
    const { near, far, outcomes } = wired(version);
    near.resume().end(data);
    far.end();
    await settled();
    await read(far);
    await settled();
    expect(outcomes[0]).toBe("closed");
  });

  test("a peer that dies after its end is noticed, once its data is read", async () => {
    const { near, far, outcomes } = wired(version);
    near.end("last words", () => near.destroy());
    await settled();
    expect(`${far.read()}`).toBe("last words");
    await settled();
    expect([far.readableEnded, outcomes[1]]).toEqual([true, CUT]);
  });
});

const flood = (channel) => channel.write(Buffer.alloc(2 * WINDOW_BYTES));
test.each([
  ["idle", () => {}],
  ["half-closed", (near, far) => near.end() && far.resume()],
  ["blocked one way", flood],
  ["blocked both ways", (near, far) => [near, far].map(flood)],
  ["waiting for a receipt", (near, far) => near.resume().end("unread") && far.end()],
])("%s, a channel outlasts an outage, and notices a dead peer", async (_, enter) => {
  const { near, far, outcomes, down, up } = wired();
  enter(near, far);
  await pass(610);
  down();
  // After a minute's outage, TCP may take another to try again.
  await pass(125);
  up();
  await pass(300);
  expect(outcomes).toEqual(["open", "open"]);
  down();
  await pass(170);
  expect(outcomes).toEqual(Array(2).fill(expect.stringContaining("went silent")));
  expect(vi.getTimerCount()).toBe(0);
});

test("frames of unknown types are passed over, however they are split", async () => {
  const { far, wires } = wired();
  const unknown = [controlFrame(9, Buffer.from("later")), controlFrame(200, Buffer.alloc(0))];
  const frames = [...unknown, uint32(2), Buffer.from("hi"), ...unknown, END_FRAME];
  for (const byte of Buffer.concat(frames)) wires[0].write(Buffer.of(byte));
  expect((await far.toArray()).join("")).toBe("hi");
});

test.each([
  ["more than its credit", [uint32(WINDOW_BYTES + 1), Buffer.alloc(WINDOW_BYTES + 1)]],
  ["data after its end", [END_FRAME, uint32(1), Buffer.of(0)]],
  ["a huge control frame", [uint32(0x09ff_ffff)]],
  ["a short credit", [controlFrame(1, Buffer.of(1))]],
])("a peer that sends %s is cut", async (_, frames) => {
  const { wires, outcomes } = wired();
  wires[0].write(Buffer.concat(frames));
  await settled();
  expect(outcomes[1]).toContain("broke the protocol");
});
