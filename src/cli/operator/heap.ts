import { getHeapStatistics, setFlagsFromString } from "node:v8";

const LOOK_INTERVAL_MS = 250;
/** More than requests alone ever fill. It takes a few thousand open streams. */
const LARGE_HEAP_BYTES = 100 * 2 ** 20;

/**
 * With memory to spare, V8 lets garbage grow to four times the live heap before it collects. We
 * allow a large heap a smaller share than a small one, which would be collected too often.
 */
export function keepHeapSmall(): void {
  let current: number | undefined;
  const adjust = (): void => {
    const percent = getHeapStatistics().used_heap_size < LARGE_HEAP_BYTES ? 80 : 20;
    if (percent !== current) setFlagsFromString(`--heap-growing-percent=${percent}`);
    current = percent;
  };
  adjust();
  setInterval(adjust, LOOK_INTERVAL_MS).unref();
}
