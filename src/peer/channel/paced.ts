import { sleep } from "../../client/connection.js";

/**
 * Runs `work` one at a time, with a pause between runs. All who ask meanwhile share the next run,
 * so nobody gets an answer that is older than their question.
 */
export function paced<T>(pauseMs: number, work: () => Promise<T>): () => Promise<T> {
  let previous: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  let readyAt = 0;
  const run = async (): Promise<T> => {
    await sleep(Math.max(readyAt - performance.now(), 0));
    next = undefined;
    readyAt = performance.now() + pauseMs;
    return work();
  };
  return () => {
    next ??= previous.then(run, run);
    previous = next;
    return next;
  };
}
