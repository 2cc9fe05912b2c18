// What holds of each part of the learner, however its constants are tuned. What the parts achieve together is tested
// against simulated servers.
import { expect, test } from 'vitest';
import { Backoff } from '../../src/http/learning/backoff.js';
import { Cap } from '../../src/http/learning/cap.js';
import { Closing } from '../../src/http/learning/closing.js';
import { CoarseWindow } from '../../src/http/learning/coarse-window.js';
import { Cycles } from '../../src/http/learning/cycles.js';
import { EvenPace } from '../../src/http/learning/even-pace.js';
import { Fading } from '../../src/http/learning/fading.js';
import { History } from '../../src/http/learning/history.js';
import { LoneRefusals } from '../../src/http/learning/lone-refusals.js';
import { QuickRefill } from '../../src/http/learning/quick-refill.js';
import { QuotaModel } from '../../src/http/learning/quota-model.js';
import { Rate } from '../../src/http/learning/rate.js';
import { RefillClaim } from '../../src/http/learning/refill-claim.js';
import { Rounds } from '../../src/http/learning/rounds.js';
import { Routes, routeOf } from '../../src/http/learning/routes.js';
import { Sharing } from '../../src/http/learning/sharing.js';
import { SlowStart } from '../../src/http/learning/slow-start.js';
import { StatedWaits } from '../../src/http/learning/stated-waits.js';
import { Suspicion } from '../../src/http/learning/suspicion.js';
import { Transit } from '../../src/http/learning/transit.js';
import { UnknownCost } from '../../src/http/learning/unknown-cost.js';
import { WindowLength } from '../../src/http/learning/window-length.js';

const times = (count, step) => Array.from({ length: count }, (_, index) => step(index));
const sorted = (numbers) => numbers.toSorted((a, b) => a - b);
const trialAt = (sentAt, more = {}) => ({ sentAt, triedAt: -Infinity, load: 0, isAnswered: true, ...more });

test('Backoff: one refusal adds no pause, and more of them growing ones, which are bounded and end', () => {
  const backoff = new Backoff();
  const pauses = times(5000, (n) => backoff.refused(1000 * n, -1, 1000 * n));
  const early = pauses.slice(0, 100);
  expect([pauses[0], pauses.at(-1), early]).toEqual([0, 0, sorted(early)]);
  expect(early.at(-1)).toBeGreaterThan(1000);
  // The manual promises a try every two minutes.
  expect(Math.max(...pauses)).toBeLessThanOrEqual(120_000);
});

test('Cap: tests that pass raise it, and never lower it', () => {
  const cap = new Cap(4, 0, undefined);
  const limits = times(30, (n) => {
    cap.test(1000 * n, 200);
    return cap.limit;
  });
  expect([limits[0], limits]).toEqual([4, sorted(limits)]);
  expect(limits.at(-1)).toBeGreaterThan(8);
});

test('Closing: the next probe keeps a stated wait, and otherwise comes later the longer it has lasted', () => {
  const pause = (wait, at) =>
    new Closing(trialAt(0), 0, true, new Rate(), undefined).refused(trialAt(at), wait, at, at);
  expect(pause(3000, 0)).toBe(3000);
  expect(pause(undefined, 0)).toBeGreaterThan(0);
  expect(pause(undefined, 10_000)).toBeGreaterThan(pause(undefined, 0));
  expect(pause(undefined, 10_000)).toBeLessThan(10_000);
});

test.each([
  [2000, false, 1000],
  [2000, true, 2000],
  [60_000, false, 60_000],
])('CoarseWindow: a reset of %d ms, after a wrong guess: %s, is taken for %d', (stated, wasWrong, ms) => {
  const window = new CoarseWindow();
  window.shorten(stated, true);
  if (wasWrong) window.wasWrong();
  expect(window.shorten(stated, true)).toBe(ms);
});

test('Cycles: ten calls and a closing take their time, less at most the slack, and never less than the calls took', () => {
  for (const slack of [0, 100, 900]) {
    const cycles = new Cycles();
    times(11, (n) => cycles.add(n < 10 ? 50 * n : 1000));
    const { count, length } = cycles.end(500, 1000, slack, Infinity);
    expect([count, length < 1000]).toEqual([10, slack > 0]);
    expect(length).toBeGreaterThanOrEqual(Math.max(1000 - slack, 500));
  }
});

test("EvenPace: only slow calls go without a reading, and then no faster than the quota's mean rate", () => {
  function gapAfter(took) {
    const pace = new EvenPace();
    pace.accepted({ limit: 10, remaining: 9, resetMs: 1000 }, 1, 0, 1000, took);
    pace.sent(1, took);
    return pace.nextAt - took;
  }
  expect(gapAfter(100)).toBe(Infinity);
  expect(gapAfter(5000)).toBeGreaterThanOrEqual(100);
  expect(gapAfter(5000)).toBeLessThan(200);
});

test.each([
  [99, 0],
  [19, 0.008],
])('Fading: a window of 100 that begins with %d left gains %d a ms', (remaining, rate) => {
  expect(new Fading().guessRate({ limit: 100, remaining, resetMs: 10_000 }, 1)).toBe(rate);
});

test.each([
  [25, false],
  [90, true],
])('Fading: with %d left a second into that window, it slides: %s', (remaining, slides) => {
  const fading = new Fading();
  fading.begin(19, 0);
  fading.checkRate(0.008, remaining, 10_000, 1000);
  expect(fading.slides).toBe(slides);
});

test.each([
  ['a run at the end', (n) => n >= 50, true, undefined],
  ['one in ten', (n) => n % 10 === 3, false, undefined],
  ['all from a load of 4', (n) => n % 6 >= 4, false, 4],
])('History: refusals of %s', (_name, isRefused, isSurge, cap) => {
  const history = new History();
  for (const trial of times(58, (n) => trialAt(10 * n, { load: n % 6, isRefused: isRefused(n) }))) history.add(trial);
  expect([history.findSurge(0) !== undefined, history.findCap(false)]).toEqual([isSurge, cap]);
});

test('LoneRefusals: soon after one, a closing takes more proof, and long after it no more than at first', () => {
  const lone = new LoneRefusals();
  const atFirst = lone.proofOfClosing(false).refusals;
  lone.add(0);
  const proofs = times(5000, () => lone.sent() ?? lone.proofOfClosing(false).refusals);
  expect(Math.max(...proofs)).toBeGreaterThan(atFirst);
  expect(proofs.at(-1)).toBe(atFirst);
});

test.each([
  [100, true],
  [1000, false],
])('QuickRefill: a quota that is found full every %d ms is quick: %s', (gap, isQuick) => {
  const quick = new QuickRefill();
  times(10, (n) => quick.accepted({ limit: 4, remaining: 3, resetMs: 1000 }, 1, n * gap, 0, n * gap));
  expect(quick.nextAt < Infinity).toBe(isQuick);
});

test.each([
  [5, 0, 0],
  [0, 0, 30_000],
  [2, 0.2, 30_000],
  [3, 0.2, 0],
])('QuotaModel: with %d of 10 left and a reserve of %d, a call waits %d ms', (remaining, share, ms) => {
  const [quota, cost] = [new QuotaModel(), { calls: 1 }];
  quota.read({ limit: 10, remaining, resetMs: 30_000 }, { cost, number: 0, sentAt: 0 }, false, 0);
  expect(quota.waitFor(cost, 0, 0, share)).toBe(ms);
});

test('Rate: cycles of 10 calls a second space calls about 100 ms apart, and never closer', () => {
  const rate = new Rate();
  rate.add(0);
  for (const began of [0, 1000, 2000]) {
    times(10, (n) => rate.add(began + (n < 9 ? n : 1000)));
    rate.endCycle({ closedAt: began + 10, openedAt: began + 1000, stated: 0, held: 0, isSure: true });
  }
  expect(rate.gap).toBeGreaterThanOrEqual(100);
  expect(rate.gap).toBeLessThan(125);
});

test.each([
  [30_000, true],
  [5900, false],
])('RefillClaim: 10 used in 6000 ms, then 50 in %d, is a bucket: %s', (resetMs, refills) => {
  const claim = new RefillClaim();
  claim.checked({ refills: true, limit: 100, remaining: 90, resetMs: 6000 });
  expect(claim.checked({ refills: true, limit: 100, remaining: 50, resetMs }).refills).toBe(refills);
});

test('Rounds: every pause is followed by a probe, a longer one by more, and every round ends', () => {
  const probes = [1000, 30_000, 600_000].map((pause) => {
    const rounds = new Rounds();
    rounds.pause(pause, undefined);
    return times(100, (n) => rounds.refused(trialAt(n)) ?? rounds.isUnderWay).indexOf(false) + 1;
  });
  expect(probes).toEqual(sorted(probes));
  expect(probes[0]).toBeGreaterThanOrEqual(1);
  expect(probes[2]).toBeGreaterThan(probes[0]);
});

test.each([
  ['/search/a', 'search', true],
  ['/search/c', 'search', true],
  ['/users/2', 'core', false],
])('Routes: %s draws on %s, for sure: %s', (path, quota, isSure) => {
  const routes = Object.assign(new Routes(), { isDivided: true });
  for (const [seen, name] of [
    ['/search/a', 'search'],
    ['/search/b', 'search'],
    ['/users/1', 'core'],
  ])
    routes.learn(routeOf('GET', seen), [name]);
  expect(routes.find(routeOf('GET', path))).toEqual({ quotas: [quota], isSure });
});

test('Sharing: the clients are counted by what they spend beside us, and never leave us with nothing', () => {
  function clientsWhere(othersSpend) {
    const sharing = new Sharing();
    sharing.add(10, othersSpend, 0);
    return sharing.clients(0);
  }
  expect([clientsWhere(0), Math.round(clientsWhere(30))]).toEqual([1, 4]);
  expect(clientsWhere(1e9)).toBe(clientsWhere(1e6));
});

test('SlowStart: one call goes first, and accepted calls let ever more be on their way', () => {
  const start = new SlowStart(true);
  const windows = times(500, () => {
    const window = start.window(new Rate());
    start.confirm();
    return window;
  });
  expect([windows[0], windows]).toEqual([1, sorted(windows)]);
  expect(windows[1]).toBeGreaterThan(1);
  expect(windows.at(-1)).toBeGreaterThan(windows[100]);
});

test.each([
  [500, 1000, false],
  [500, 2000, true],
  [1500, 1000, true],
])(
  'StatedWaits: once a call sent %d ms into a wait of 1000 has passed, a wait of %d holds the key: %s',
  (sentAt, wait, holds) => {
    const waits = new StatedWaits();
    waits.add(1000, 0);
    waits.accepted(sentAt);
    expect(waits.holdsKey(wait)).toBe(holds);
  },
);

test('Suspicion: a request that keeps being refused is blamed, then given up, and later where refusals are common', () => {
  function refusalsUntil(refusedShare) {
    const suspicion = new Suspicion();
    const states = times(100, () => {
      suspicion.refused(refusedShare);
      suspicion.sent(true, { refusedShare, isClosed: false }, false);
      return [suspicion.isToBlame, suspicion.isToBeGivenUp(refusedShare)];
    });
    return [0, 1].map((index) => states.findIndex((state) => state[index]) + 1);
  }
  const [rare, common] = [0.01, 0.3].map(refusalsUntil);
  for (const [blamed, givenUp] of [rare, common]) expect([blamed > 1, givenUp > blamed]).toEqual([true, true]);
  expect(common[1]).toBeGreaterThan(rare[1]);
});

test('Transit: at a binding limit the allowance narrows for slow calls alone, and some of it stays', () => {
  function allowanceFor(took) {
    const transit = new Transit();
    times(50, (n) => transit.accepted(3000 * n, () => 1000, 3000 * n + took));
    return transit.ms;
  }
  expect(allowanceFor(10)).toBe(new Transit().ms);
  expect(allowanceFor(2000)).toBeLessThan(allowanceFor(10) / 2);
  expect(allowanceFor(2000)).toBeGreaterThan(0);
});

test('UnknownCost: readings that each fall by 200 give a call that cost, and no other on the way', () => {
  const cost = new UnknownCost();
  const means = times(30, (n) => {
    cost.accepted({ limit: 10_000, remaining: 9000 - 200 * n }, { number: n, sentAt: n }, 60_000);
    return cost.mean;
  });
  expect([...new Set(means)]).toEqual([0, 200]);
});

test.each([
  [false, 6000],
  [true, 60_000],
])('WindowLength: a tenth that is back in 6 s, bit by bit: %s, makes %d ms', (refills, ms) => {
  const length = new WindowLength();
  length.accepted({ limit: 100, remaining: 90, resetMs: 6000, refills }, 1, 0, 1000);
  expect(length.ms).toBe(ms);
});
