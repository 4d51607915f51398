import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { expect, onTestFinished, test, vi } from "vitest";
import { keepHeapSmall } from "../../src/cli/commands/operator/serve.js";

vi.mock("node:v8");

test("a heap may grow by a smaller share for as long as it is large", () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const use = (megabytes) =>
    vi.mocked(getHeapStatistics).mockReturnValue({ used_heap_size: megabytes * 2 ** 20 });
  use(20);
  keepHeapSmall();
  for (const megabytes of [60, 130, 400, 30]) {
    use(megabytes);
    vi.advanceTimersByTime(1000);
  }
  expect(vi.mocked(setFlagsFromString).mock.calls.flat()).toEqual(
    [80, 20, 80].map((percent) => `--heap-growing-percent=${percent}`),
  );
});
