// Runs the rows of docs/migrating.md on both packages, and fails if one is not as the page says.
import { isDeepStrictEqual } from 'node:util';
import FakeTimers from '@sinonjs/fake-timers';
import Bottleneck from 'bottleneck';
import { bulkhead, ConsecutiveBreaker, circuitBreaker, handleAll, TimeoutStrategy, timeout } from 'cockatiel';
import { RateLimiter, TokenBucket } from 'limiter';
import pLimit from 'p-limit';
import PQueue from 'p-queue';
import pRetry from 'p-retry';
import pThrottle from 'p-throttle';
import { limitFetch } from '../dist/http.js';
import {
  batch,
  concurrency,
  createLimiter,
  createQueue,
  fixedWindow,
  slidingWindow,
  spacing,
  tokenBucket,
  wrap,
} from '../dist/index.js';
import { table } from './report.js';

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const rate = { limit: 2, interval: 1000 };
const ours = (options) => createQueue(options);
const limited = (...limits) => ours({ limits });
const small = (options) => ({ push: createLimiter(options) });

/** Plays one side on a fake clock. `job(id, ms)` notes `id@time`, to the nearest 100 ms, and `note` anything else. */
async function play(scenario) {
  const clock = FakeTimers.install({
    toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date', 'performance'],
  });
  const log = [];
  const note = (what) => void log.push(`${what}@${Math.round(performance.now() / 100) * 100}`);
  const job =
    (id, ms = 0) =>
    () =>
      note(id) ?? sleep(ms);
  // Some peers leave promises unsettled, so none is waited for.
  const ignore = (promises) => void Promise.allSettled([promises].flat());
  Promise.resolve(scenario({ job, note })).then(ignore);
  await clock.tickAsync(30_000);
  clock.uninstall();
  return log.join(' ');
}

const settled = (promises) => Promise.allSettled(promises);
/** Both sides ask in turn for eight items that answer 502, and then for the good item 99. Each request that leaves is noted. */
function breakers(itemOf) {
  const askEach =
    (guard) =>
    async ({ note }) => {
      const ask = guard(
        async (url) => note(url.split('/').at(-1)) ?? new Response(null, { status: url.endsWith('99') ? 200 : 502 }),
      );
      for (const item of [...times(8, itemOf), '99']) await ask(`http://127.0.0.1/items/${item}`).catch(() => {});
    };
  function cockatiel(fetch) {
    const failures = handleAll.orWhenResult(({ ok }) => !ok);
    const breaker = circuitBreaker(failures, { halfOpenAfter: 5000, breaker: new ConsecutiveBreaker(5) });
    return (url) => breaker.execute(() => fetch(url));
  }
  return [
    askEach(cockatiel),
    askEach((fetch) => limitFetch({ fetch, retry: 0, outage: { wait: 0, after: 'reject' } })),
  ];
}
const viaPQueue =
  (options, count, ms) =>
  ({ job }) => {
    const queue = new PQueue(options);
    return settled(times(count, (n) => queue.add(job(n, ms))));
  };
const viaBottleneck =
  (options, count, ms, each = () => ({})) =>
  async ({ job }) => {
    const limiter = new Bottleneck(options);
    for (let n = 0; n < count; n++)
      await sleep(
        5,
        limiter.schedule(each(n), job(n, ms)).catch(() => {}),
      );
  };
const viaOurs =
  (make, count, ms, each = () => ({})) =>
  ({ job }) => {
    const queue = make();
    return settled(times(count, (n) => queue.push(job(n, ms), each(n))));
  };
const viaThrottle =
  (options, count) =>
  ({ job }) => {
    const call = pThrottle(options)((n) => job(n)());
    return settled(times(count, (n) => call(n)));
  };
const { LEAK, OVERFLOW, OVERFLOW_PRIORITY } = Bottleneck.strategy;
const bounded = (strategy) => viaBottleneck({ maxConcurrent: 1, highWater: 2, strategy }, 5, 1000);
const dropping = (overflow) => viaOurs(() => ours({ concurrency: 1, maxQueued: 2, overflow }), 5, 1000);
const weighing = (weight) => () => ({ weight });
const costing = (cost) => () => ({ cost });

/** A row, whether the two are the same, the peer's side and ours. */
const rows = [
  [
    'p-queue `intervalCap`',
    true,
    viaPQueue({ intervalCap: 2, interval: 1000 }, 5),
    viaOurs(() => limited(fixedWindow(rate)), 5),
  ],
  [
    'p-queue `strict`',
    true,
    viaPQueue({ intervalCap: 2, interval: 1000, strict: true }, 5),
    viaOurs(() => limited(slidingWindow(rate)), 5),
  ],
  [
    'p-queue `carryoverIntervalCount` as `maxTransit: Infinity`',
    false,
    viaPQueue({ intervalCap: 2, interval: 1000, carryoverIntervalCount: true }, 5, 500),
    viaOurs(() => ours({ limits: [fixedWindow(rate)], maxTransit: Infinity }), 5, 500),
  ],
  [
    'p-queue `carryoverIntervalCount` as a window and a cap',
    true,
    viaPQueue({ intervalCap: 2, interval: 1000, carryoverIntervalCount: true }, 5, 500),
    viaOurs(() => ours({ limits: [fixedWindow(rate)], concurrency: 2 }), 5, 500),
  ],
  [
    'p-queue `empty`, for a task that starts at once',
    false,
    ({ job, note }) => {
      const queue = new PQueue();
      queue.addEventListener('empty', () => note('empty'));
      return queue.add(job(0));
    },
    ({ job, note }) =>
      ours()
        .on('empty', () => note('empty'))
        .push(job(0)),
  ],
  [
    'p-queue `onPendingZero` and `runningTasks`',
    true,
    async ({ job, note }) => {
      const queue = new PQueue({ concurrency: 1 });
      times(2, (n) => queue.add(job(n, 500), { id: `task ${n}` }));
      queue.pause();
      note(queue.runningTasks.map(({ id }) => id));
      note(await queue.onPendingZero());
    },
    async ({ job, note }) => {
      const queue = ours({ concurrency: 1 });
      times(2, (n) => queue.submit(job(n, 500), { id: `task ${n}` }));
      queue.pause();
      note(queue.tasks().flatMap(({ id, state }) => (state === 'running' ? [id] : [])));
      note(await queue.whenNoneRunning());
      queue.clear();
    },
  ],
  ['p-throttle', true, viaThrottle(rate, 5), viaOurs(() => small({ limits: [fixedWindow(rate)] }), 5)],
  [
    'p-throttle `strict`',
    false,
    viaThrottle({ ...rate, strict: true }, 5),
    viaOurs(() => small({ limits: [slidingWindow(rate)] }), 5),
  ],
  [
    'p-throttle `weight`',
    true,
    viaThrottle({ ...rate, weight: () => 2 }, 3),
    viaOurs(() => small({ limits: [fixedWindow(rate)] }), 3, 0, costing(2)),
  ],
  [
    'p-throttle `isEnabled = false`, with a backlog',
    false,
    ({ job }) => {
      const call = pThrottle(rate)((n) => job(n)());
      times(4, (n) => call(n));
      call.isEnabled = false;
    },
    ({ job }) => {
      const call = wrap((n) => job(n)(), { limits: [fixedWindow(rate)] });
      times(4, (n) => call(n));
      call.queue.configure({ enabled: false });
    },
  ],
  [
    'p-throttle, a call after its `signal` has aborted',
    false,
    ({ job }) => {
      const controller = new AbortController();
      const call = pThrottle({ ...rate, signal: controller.signal })(job('late'));
      controller.abort();
      return settled([call()]);
    },
    ({ job }) => settled([createLimiter().wrap(job('late'), { signal: AbortSignal.abort() })()]),
  ],
  [
    'p-limit `map`, with its index',
    true,
    ({ job }) => pLimit(2).map(['a', 'b', 'c'], (item, index) => job(item + index, 500)()),
    ({ job }) => ['a', 'b', 'c'].map(createLimiter({ concurrency: 2 }).wrap((item, index) => job(item + index, 500)())),
  ],
  [
    'Bottleneck `minTime`',
    true,
    viaBottleneck({ minTime: 500 }, 3),
    viaOurs(() => limited(spacing({ interval: 500 })), 3),
  ],
  ['Bottleneck `OVERFLOW` as `reject`', true, bounded(OVERFLOW), dropping('reject')],
  ['Bottleneck `LEAK` as `drop-oldest`', true, bounded(LEAK), dropping('drop-oldest')],
  ['Bottleneck `OVERFLOW_PRIORITY` as `drop-lowest`', true, bounded(OVERFLOW_PRIORITY), dropping('drop-lowest')],
  [
    'Bottleneck `weight` and `minTime` as a plain cost',
    false,
    viaBottleneck({ minTime: 200 }, 3, 0, weighing(5)),
    viaOurs(() => limited(spacing({ interval: 200 })), 3, 0, costing(5)),
  ],
  [
    'Bottleneck `weight`, `minTime` and `maxConcurrent` as a unit',
    true,
    viaBottleneck({ minTime: 200, maxConcurrent: 10 }, 3, 1000, weighing(5)),
    viaOurs(
      () => limited(spacing({ interval: 200 }), concurrency({ limit: 10, unit: 'weight' })),
      3,
      1000,
      costing({ weight: 5 }),
    ),
  ],
  [
    'Bottleneck `reservoirIncrease…` with `burst`',
    true,
    viaBottleneck(
      { reservoir: 3, reservoirIncreaseAmount: 1, reservoirIncreaseInterval: 1000, reservoirIncreaseMaximum: 3 },
      5,
    ),
    viaOurs(() => limited(tokenBucket({ limit: 1, interval: 1000, burst: 3 })), 5),
  ],
  [
    'Bottleneck `reservoirRefresh…`',
    true,
    viaBottleneck({ reservoir: 2, reservoirRefreshAmount: 2, reservoirRefreshInterval: 1000 }, 5),
    viaOurs(() => limited(fixedWindow(rate)), 5),
  ],
  [
    'Bottleneck `currentReservoir` and `incrementReservoir`',
    true,
    async ({ job, note }) => {
      const limiter = new Bottleneck({ reservoir: 3 });
      for (const n of [0, 1]) await limiter.schedule(job(n));
      note(await limiter.currentReservoir());
      await limiter.incrementReservoir(1);
      times(3, (n) => limiter.schedule(job(n)));
    },
    async ({ job, note }) => {
      const queue = limited(fixedWindow({ limit: 3, interval: '1h' }));
      for (const n of [0, 1]) await queue.push(job(n));
      const [{ remaining }] = await queue.usage();
      note(remaining);
      await queue.setRemaining(remaining + 1);
      times(3, (n) => queue.push(job(n)));
      queue.clear();
    },
  ],
  [
    "p-retry's defaults",
    true,
    ({ note }) => pRetry((attempt) => note(attempt) ?? Promise.reject(new Error())).catch(() => {}),
    ({ note }) => {
      const retry = { retries: 10, delay: 1000, maxDelay: Infinity, jitter: false };
      ours()
        .push(({ attempt }) => note(attempt) ?? Promise.reject(new Error()), { retry })
        .catch(() => {});
    },
  ],
  ["cockatiel's breaker, in an outage", true, ...breakers((n) => n)],
  ["cockatiel's breaker, with one bad record", false, ...breakers(() => 'bad')],
  [
    'cockatiel `bulkhead`',
    true,
    ({ job }) => {
      const policy = bulkhead(2, 1);
      return times(5, (n) => policy.execute(job(n, 500)));
    },
    ({ job }) => {
      const queue = ours({ concurrency: 2, maxQueued: 1 });
      return times(5, (n) => queue.push(job(n, 500)));
    },
  ],
  [
    'cockatiel `timeout`',
    true,
    ({ job, note }) =>
      timeout(500, TimeoutStrategy.Aggressive)
        .execute(job(0, 900))
        .catch(() => note('timeout')),
    ({ job, note }) =>
      ours({ timeout: 500 })
        .push(job(0, 900))
        .catch(() => note('timeout')),
  ],
  [
    'Bottleneck `failed`',
    true,
    ({ note }) => {
      const limiter = new Bottleneck({ maxConcurrent: 1 });
      limiter.on('failed', () => 700);
      let calls = 0;
      times(3, (n) => limiter.schedule(async () => note(n) ?? (calls++ < 2 && Promise.reject(new Error()))));
    },
    ({ note }) => {
      const queue = ours({ concurrency: 1, retry: { delay: () => 700, retries: Infinity, inOrder: true } });
      let calls = 0;
      times(3, (n) => queue.push(async () => note(n) ?? (calls++ < 2 && Promise.reject(new Error()))));
    },
  ],
  [
    'Bottleneck `Batcher`',
    true,
    ({ note }) => {
      const batcher = new Bottleneck.Batcher({ maxTime: 500, maxSize: 2 });
      batcher.on('batch', note);
      times(3, (n) => batcher.add(n));
    },
    ({ note }) => {
      const add = batch(ours(), (items) => note(items) ?? items, { linger: 500, maxSize: 2 });
      times(3, (n) => add(n));
    },
  ],
  [
    'limiter `TokenBucket`',
    true,
    async ({ note }) => {
      const bucket = new TokenBucket({ bucketSize: 4, tokensPerInterval: 2, interval: 1000 });
      for (const n of [0, 1, 2]) await bucket.removeTokens(1).then(() => note(n));
    },
    viaOurs(() => limited(tokenBucket({ ...rate, burst: 4, initial: 0 })), 3),
  ],
  [
    'limiter `RateLimiter`',
    true,
    async ({ note }) => {
      const limiter = new RateLimiter({ tokensPerInterval: 2, interval: 1000 });
      for (const n of [0, 1, 2, 3, 4]) await limiter.removeTokens(1).then(() => note(n));
    },
    viaOurs(() => limited(tokenBucket(rate), fixedWindow(rate)), 5),
  ],
];

const row = table('Migration, side by side', 'Row', 'There', 'Here', 'As the page says');
for (const [name, isSame, there, here] of rows) {
  const logs = [await play(there), await play(here)];
  const isRight = logs.join('') !== '' && isDeepStrictEqual(...logs) === isSame;
  row(name, ...logs, isRight ? (isSame ? 'the same' : 'different') : '**no**');
  if (!isRight) process.exitCode = 1;
}
