// Each part of the learner by itself. What they do together is tested against simulated servers.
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
const trialAt = (sentAt, more = {}) => ({ sentAt, triedAt: -Infinity, load: 0, isAnswered: true, ...more });

test.each([
  [5, 0],
  [6, 2000],
  [1000, 120_000],
  [4000, 0],
])('Backoff: after %d refusals a second apart, a quota is left for %d ms', (count, ms) => {
  const backoff = new Backoff();
  expect(times(count, (n) => backoff.refused(1000 * n, -1, 1000 * n)).at(-1)).toBe(ms);
});

test.each([
  [3, 4],
  [4, 5],
  [7, 7],
  [10, 11],
])('Cap: after %d tests that pass, a cap of 4 is %d', (count, limit) => {
  const cap = new Cap(4, 0, undefined);
  times(count, (n) => cap.test(1000 * n, 200));
  expect(cap.limit).toBe(limit);
});

test.each([
  [undefined, 0, 200],
  [undefined, 10_000, 4000],
  [3000, 0, 3000],
])('Closing: with a stated wait of %s, after %d ms the next probe is %d ms off', (wait, at, ms) => {
  expect(new Closing(trialAt(0), 0, true, new Rate(), undefined).refused(trialAt(at), wait, at, at)).toBe(ms);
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

test.each([
  [0, 1000],
  [100, 900],
  [900, 750],
])('Cycles: with a slack of %d ms, ten calls and a closing take %d', (slack, length) => {
  const cycles = new Cycles();
  times(11, (n) => cycles.add(n < 10 ? 50 * n : 1000));
  expect(cycles.end(500, 1000, slack, Infinity)).toEqual({ count: 10, length, isNested: false });
});

test.each([
  [100, Infinity],
  [5000, 5125],
])('EvenPace: with answers after %d ms, a call may go unasked at %d', (took, at) => {
  const pace = new EvenPace();
  pace.accepted({ limit: 10, remaining: 9, resetMs: 1000 }, 1, 0, 1000, took);
  pace.sent(1, took);
  expect(pace.nextAt).toBe(at);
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

test.each([
  [5, 1],
  [30, 2],
  [400, 1],
])('LoneRefusals: %d attempts after one, a closing takes %d refusals', (count, refusals) => {
  const lone = new LoneRefusals();
  lone.add(0);
  times(count, () => lone.sent());
  expect(lone.proofOfClosing(false).refusals).toBe(refusals);
});

test.each([
  [100, true],
  [1000, false],
])('QuickRefill: a quota that is found full every %d ms is quick: %s', (gap, isQuick) => {
  const quick = new QuickRefill();
  times(3, (n) => quick.accepted({ limit: 4, remaining: 3, resetMs: 1000 }, 1, n * gap, 0, n * gap));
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

test.each([
  [1, 0],
  [2, 105],
])('Rate: after %d cycles of 10 calls a second, calls are %d ms apart', (cycles, gap) => {
  const rate = new Rate();
  rate.add(0);
  for (let began = 0; began < 1000 * cycles; began += 1000) {
    times(10, (n) => rate.add(began + (n < 9 ? n : 1000)));
    rate.endCycle({ closedAt: began + 10, openedAt: began + 1000, stated: 0, held: 0, isSure: true });
  }
  expect(Math.round(rate.gap)).toBe(gap);
});

test.each([
  [30_000, true],
  [5900, false],
])('RefillClaim: 10 used in 6000 ms, then 50 in %d, is a bucket: %s', (resetMs, refills) => {
  const claim = new RefillClaim();
  claim.checked({ refills: true, limit: 100, remaining: 90, resetMs: 6000 });
  expect(claim.checked({ refills: true, limit: 100, remaining: 50, resetMs }).refills).toBe(refills);
});

test.each([
  [1000, 1],
  [30_000, 3],
  [600_000, 10],
])('Rounds: a pause of %d ms is followed by %d probes', (pause, probes) => {
  const rounds = new Rounds();
  rounds.pause(pause, undefined);
  expect(times(20, (n) => rounds.refused(trialAt(n)) ?? rounds.isUnderWay).indexOf(false) + 1).toBe(probes);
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

test.each([
  [0, 1],
  [31, 4],
  [1000, 16],
])('Sharing: where others spend %d for our 10, there are %d clients', (others, clients) => {
  const sharing = new Sharing();
  sharing.add(10, others, 0);
  expect(sharing.clients(0)).toBe(clients);
});

test.each([
  [0, 1],
  [1, 3],
  [21, 10],
  [71, 20],
])('SlowStart: after %d accepted calls, %d may be on their way', (count, window) => {
  const start = new SlowStart(true);
  times(count, () => start.confirm());
  expect(start.window(new Rate())).toBe(window);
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

test.each([
  [1, 0.01, false, false],
  [2, 0.01, true, false],
  [6, 0.01, true, true],
  [6, 0.3, true, false],
  [2, 0.3, false, false],
])(
  'Suspicion: refused %d times while others pass and %d of all are refused, a request is blamed: %s, and given up: %s',
  (count, refusedShare, isToBlame, isGivenUp) => {
    const suspicion = new Suspicion();
    times(
      count,
      () => suspicion.refused(refusedShare) ?? suspicion.sent(true, { refusedShare, isClosed: false }, false),
    );
    expect([suspicion.isToBlame, suspicion.isToBeGivenUp(refusedShare)]).toEqual([isToBlame, isGivenUp]);
  },
);

test.each([
  [10, 1000],
  [2000, 80],
])('Transit: calls of %d ms at a binding limit leave an allowance of %d', (took, ms) => {
  const transit = new Transit();
  times(50, (n) => transit.accepted(3000 * n, () => 1000, 3000 * n + took));
  expect(transit.ms).toBe(ms);
});

test.each([
  [4, 0],
  [5, 200],
])('UnknownCost: after %d readings that each fall by 200, a call costs %d', (count, mean) => {
  const cost = new UnknownCost();
  times(count, (n) => cost.accepted({ limit: 10_000, remaining: 9000 - 200 * n }, { number: n, sentAt: n }, 60_000));
  expect(cost.mean).toBe(mean);
});

test.each([
  [false, 6000],
  [true, 60_000],
])('WindowLength: a tenth that is back in 6 s, bit by bit: %s, makes %d ms', (refills, ms) => {
  const length = new WindowLength();
  length.accepted({ limit: 100, remaining: 90, resetMs: 6000, refills }, 1, 0, 1000);
  expect(length.ms).toBe(ms);
});
