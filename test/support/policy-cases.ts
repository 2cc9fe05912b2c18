import fc from 'fast-check';
import {
  adaptive,
  concurrency,
  fixedWindow,
  slidingWindow,
  spacing,
  tokenBucket,
  weightedWindow,
} from '../../src/index.js';

const sum = (charges) => charges.reduce((total, charge) => total + charge.amount, 0);
const spans = (charges) =>
  charges.flatMap((_, from) => charges.slice(from).map((_, n) => charges.slice(from, from + n + 1)));
const length = (span) => span.at(-1).at - span[0].at;
const NOISE = 1e-6;

const inEveryWindow = (charges, { limit, interval }) =>
  spans(charges).every((span) => length(span) >= interval - NOISE || sum(span) <= limit + NOISE);

function inEachWindow(charges, limit, startOf, interval) {
  let [start, used] = [-Infinity, 0];
  return charges.every(({ at, amount }) => {
    if (at >= start + interval - NOISE) [start, used] = [startOf(at), 0];
    used += amount;
    return used <= limit + NOISE;
  });
}

/** No weighted server refuses one of them, at any of 23 phases of its windows. */
const atEveryPhase = (charges, { limit, interval }) =>
  Array.from({ length: 23 }, (_, n) => (n * interval) / 23).every((phase) =>
    charges.every(({ at, amount }, index) => {
      const start = Math.floor((at - phase) / interval) * interval + phase;
      const since = (time) => sum(charges.slice(0, index).filter((charge) => charge.at >= time));
      const carried = ((since(start - interval) - since(start)) * (start + interval - at)) / interval;
      return carried + since(start) + amount < limit + 1;
    }),
  );

const withinRate = (charges, burst, { limit, interval }) =>
  spans(charges).every((span) => sum(span) <= burst(span) + (length(span) * limit) / interval + NOISE);

/** Every rate policy, with what "never over" means for a list of `{ at, amount }`. */
export const ratePolicies = [
  { name: 'slidingWindow', make: slidingWindow, holds: inEveryWindow },
  {
    name: 'weightedWindow',
    make: weightedWindow,
    holds: (charges, rate) => inEveryWindow(charges, rate) && atEveryPhase(charges, rate),
  },
  {
    name: 'fixedWindow',
    make: fixedWindow,
    holds: (charges, { limit, interval }) => inEachWindow(charges, limit, (at) => at, interval),
  },
  {
    name: 'fixedWindow on the clock',
    make: (rate) => fixedWindow({ ...rate, align: 'clock' }),
    holds: (charges, { limit, interval }) =>
      inEachWindow(charges, limit, (at) => Math.floor((at + NOISE) / interval) * interval, interval),
  },
  {
    name: 'fixedWindow with a fraction',
    make: ({ limit, interval }) => fixedWindow({ limit: limit + 0.4, interval }),
    holds: (charges, { limit, interval }) => withinRate(charges, () => 2 * limit + 2, { limit: limit + 0.4, interval }),
  },
  { name: 'tokenBucket', make: tokenBucket, holds: (charges, rate) => withinRate(charges, () => rate.limit, rate) },
  { name: 'spacing', make: spacing, holds: (charges, rate) => withinRate(charges, (span) => span.at(-1).amount, rate) },
  {
    name: 'adaptive',
    make: (rate) => adaptive(slidingWindow(rate), { min: 1, max: rate.limit }),
    holds: inEveryWindow,
  },
];

export const slotPolicies = [
  { name: 'concurrency', make: ({ limit }) => concurrency(limit) },
  { name: 'concurrency in a unit', make: ({ limit }) => concurrency({ limit, unit: 'calls' }) },
];

export const rates = fc.record({ limit: fc.integer({ min: 2, max: 9 }), interval: fc.constantFrom(70, 1000, 60_000) });

/** Each demand comes `pause` intervals after the one before. */
export const demands = fc.array(
  fc.record({ pause: fc.constantFrom(0, 0, 0, 0.1, 0.5, 1, 2.3), amount: fc.constantFrom(1, 1, 1, 2, 0.1, 0.7) }),
  { minLength: 1, maxLength: 30, size: 'max' },
);
