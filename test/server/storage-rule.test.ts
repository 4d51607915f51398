import { expect, test } from "vitest";
import { STORAGE_DAYS_AT_ONCE, STORAGE_DEFAULTS } from "../../src/phonebook/limits/capacity.js";
import {
  AllowanceSpent,
  accountsOf,
  payOrDraw,
  spend,
} from "../../src/phonebook/limits/storage.js";
import { DAY_MS } from "../../src/protocol/base/limits.js";
import { randomFrom, SEED } from "../support/random.js";

const LIMITS = { ...STORAGE_DEFAULTS, isExempt: () => false };
const { perAddress, perName } = LIMITS;

/** Each address, with the networks that it is in and what each of those may have a day. */
const ADDRESSES = [
  ["192.0.2.1", { v4: perAddress }],
  ...Array.from({ length: 36 }, (_, index) => {
    const [site, subnet] = [index % 6, Math.floor(index / 6) % 3];
    return [
      `2001:db8:7:${site}0${subnet}::${index + 1}`,
      {
        [`/64 ${site} ${subnet}`]: perAddress,
        [`/56 ${site}`]: 2 * perAddress,
        "/48": 8 * perAddress,
      },
    ];
  }),
];

test("by default an address gets under 5 MB in a day", () => {
  expect(perAddress * (STORAGE_DAYS_AT_ONCE + 1)).toBeLessThan(5e6);
});

test("a search: no stretch of time exceeds a limit, and no refusal is needless or misdated", () => {
  const refusers = new Set();
  for (let round = 0; round < 12; round++) {
    const { below, pick } = randomFrom(SEED * 1000 + round);
    const addresses = ADDRESSES.slice(0, pick([2, 14, 37]));
    const names = pick([1, 5000, 5000]);
    const stored = new Map();
    // The model counts bytes: the most by which any stretch that ends now has outrun the refill.
    const excess = new Map();
    let now = 1.8e12;
    for (let step = 0; step < 2000; step++) {
      now += below(1500) === 0 ? below(9 * DAY_MS) : below(20_000);
      const [source, networks] = pick(addresses);
      const name = { name: `n${below(names)}`, purpose: pick(["anyone", "owner", "recovery"]) };
      const bytes = 1 + below(pick([2000, 200_000]));
      const groups = Object.entries({ ...networks, [name.name + name.purpose]: perName }).map(
        ([key, perDay]) => {
          const { at = now, used = 0 } = excess.get(key) ?? {};
          const after = Math.max(used - ((now - at) / DAY_MS) * perDay, 0) + bytes;
          return { key, after, over: after - STORAGE_DAYS_AT_ONCE * perDay };
        },
      );
      const over = Math.max(...groups.map((group) => group.over));
      const accounts = accountsOf(LIMITS, { source, name });
      const fullAt = accounts.map(({ id }) => stored.get(id) ?? 0);
      const result = spend(accounts, fullAt, bytes, now);
      const isRefused = result instanceof AllowanceSpent;
      // Times are rounded up to a millisecond, which loses a few bytes.
      expect(isRefused ? over > -200 : over <= 0, `round ${round}, step ${step}`).toBe(true);
      if (isRefused) {
        refusers.add(result.message.split(" has ")[0]);
        const passesAfter = (seconds) =>
          Array.isArray(spend(accounts, fullAt, bytes, now + seconds * 1000));
        const wait = result.retryAfterSeconds;
        expect([passesAfter(wait - 1), passesAfter(wait)]).toEqual([false, true]);
      } else {
        for (const [index, { id }] of accounts.entries()) stored.set(id, result[index]);
        for (const { key, after } of groups) excess.set(key, { at: now, used: after });
      }
    }
  }
  expect(refusers.size).toBe(4);
});

test("a write larger than a whole allowance passes when that is full, and is paid off in full", () => {
  const accounts = [{ id: "a", holder: "a", perDay: 100 }];
  const fullAt = spend(accounts, [0], 1000, 0);
  expect(fullAt).toEqual([10 * DAY_MS]);
  expect(spend(accounts, fullAt, 1000, 0).retryAfterSeconds).toBe(864_000);
});

test("a search: a recovery key keeps at most its reserve unpaid, and each payment restores it", async () => {
  const { below } = randomFrom(SEED);
  let [owed, unpaid, refusals] = [0, 0, 0];
  for (let step = 0; step < 2000; step++) {
    const [bytes, canPay] = [1 + below(1500), below(4) === 0];
    const mustPass = canPay || unpaid + bytes <= 2000;
    const pay = async (amount) => {
      if (!canPay) throw new AllowanceSpent("it", 1);
      unpaid -= amount;
    };
    const after = await payOrDraw({ owed, reserve: 2000 }, bytes, pay).catch(() => undefined);
    expect(after !== undefined).toBe(mustPass);
    if (after === undefined) refusals++;
    else [owed, unpaid] = [after, unpaid + bytes];
    expect(unpaid).toBeLessThanOrEqual(canPay ? 0 : 2000);
  }
  expect(refusals).toBeGreaterThan(0);
});
