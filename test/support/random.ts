/** A seeded source of choices (xorshift32), quick enough for millions. */
export function randomFrom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  const below = (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
  const bytes = (length) => Buffer.from(Array.from({ length }, () => below(256)));
  return { below, bytes, pick: (list) => list[below(list.length)] };
}

export const SEED = Number(process.env.SEED ?? 1);
