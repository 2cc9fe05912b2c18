import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { useFakeClock } from '../support/fake-clock.js';
import { demands, ratePolicies, rates, slotPolicies } from '../support/policy-cases.js';

useFakeClock();

const holdsFor = (check) => fc.assert(fc.property(rates, demands, check), { seed: 20_26, numRuns: 150 });

/** Spends each demand as soon as the policy allows. `before` sees each one before it is charged. */
function spend(policy, rate, wanted, before = (_amount, _now, _wait) => {}) {
  let now = 0;
  return wanted.map(({ pause, amount }) => {
    now += pause * rate.interval;
    const wait = policy.waitFor(amount, now);
    before(amount, now, wait);
    now += wait;
    policy.charge(amount, now);
    return { at: now, amount };
  });
}

describe.each(ratePolicies)('$name', ({ make, holds }) => {
  test('is never over its limit', () => {
    holdsFor((rate, wanted) => holds(spend(make(rate), rate, wanted), rate));
  });

  test('states the exact wait', () => {
    holdsFor((rate, wanted) => {
      const policy = make(rate);
      spend(policy, rate, wanted, (amount, now, wait) => {
        expect(policy.waitFor(amount, now + wait)).toBe(0);
        if (wait > 0.01) expect(policy.waitFor(amount, now + wait - 0.01)).toBeCloseTo(0.01, 5);
      });
    });
  });

  test('is not changed by asking, even about the future', () => {
    holdsFor((rate, wanted) => {
      const asked = make(rate);
      const pester = (amount, now) => {
        for (const ahead of [9, 1, 0]) asked.waitFor(amount * ahead + 1, now + ahead * rate.interval);
      };
      expect(spend(asked, rate, wanted, pester)).toEqual(spend(make(rate), rate, wanted));
    });
  });

  test('equals a new one from the time that it says', () => {
    holdsFor((rate, wanted) => {
      const policy = make(rate);
      spend(policy, rate, wanted);
      const pause = policy.freshAt() / rate.interval;
      const later = wanted.map((demand, index) => (index === 0 ? { ...demand, pause } : demand));
      const fresh = spend(make(rate), rate, later);
      for (const [index, { at }] of spend(policy, rate, later).entries()) expect(at).toBeCloseTo(fresh[index].at, 4);
    });
  });

  test('gives back a full refund, and has a copy that goes its own way', () => {
    holdsFor((rate, wanted) => {
      const policy = make(rate);
      const last = spend(policy, rate, wanted).at(-1);
      const copy = policy.clone();
      const wait = policy.waitFor(2, last.at);
      policy.adjust(-last.amount, last.at, last.at);
      expect(policy.waitFor(last.amount, last.at)).toBe(0);
      expect(copy.waitFor(2, last.at)).toBe(wait);
    });
  });
});

describe.each(slotPolicies)('$name', ({ make }) => {
  test('admits exactly what fits beside what runs, whatever is asked in between', () => {
    holdsFor((rate, wanted) => {
      const policy = make(rate);
      const running = [];
      for (const { pause, amount } of wanted) {
        if (pause > 0 && running.length > 0) policy.release(running.shift(), 0);
        const fits = running.reduce((total, each) => total + each, amount) <= rate.limit + 1e-9;
        for (let asked = 0; asked < 2; asked++) expect(policy.waitFor(amount, 0)).toBe(fits ? 0 : Infinity);
        if (!fits) continue;
        policy.charge(amount, 0);
        running.push(amount);
      }
      for (const amount of running) policy.release(amount, 0);
      expect(policy.remaining()).toBe(rate.limit);
    });
  });
});
