import { DNS_SIGNING_SLICE_MS, MAX_DNS_ANSWERS_TO_SIGN } from "../../limits.js";

/** Signs in short slices, between which the server does all its other work. */
export class SigningQueue {
  readonly #waiting: (() => void)[] = [];

  get isFull(): boolean {
    return this.#waiting.length >= MAX_DNS_ANSWERS_TO_SIGN;
  }

  add<T>(sign: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      const length = this.#waiting.push(() => {
        try {
          resolve(sign());
        } catch (error) {
          reject(error);
        }
      });
      if (length === 1) setImmediate(() => this.#runSlice());
    });
  }

  #runSlice(): void {
    const end = performance.now() + DNS_SIGNING_SLICE_MS;
    do this.#waiting.shift()?.();
    while (this.#waiting.length > 0 && performance.now() < end);
    if (this.#waiting.length > 0) setImmediate(() => this.#runSlice());
  }
}
