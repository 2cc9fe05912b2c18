import { concurrency, fixedWindow, slidingWindow, spacing, tokenBucket } from '../../src/index.js';

/**
 * One queue each, with the time of every start. A `push` step takes task options, and `count`, `takes` (its run
 * time), `fails` (how many attempts throw), `setCost` (called as it ends) and `retryAfter` (its first attempt is
 * refused). The expected values are model-labelled.
 */
export const timelines = [
  {
    name: 'a sliding window frees each slot one interval after its own use',
    options: () => ({ limits: [slidingWindow({ limit: 2, interval: 1000 })] }),
    steps: [
      { at: 0, push: {} },
      { at: 200, push: { count: 3 } },
    ],
    starts: [0, 200, 1000, 1200],
  },
  {
    name: 'no double burst at the edge of a sliding window',
    options: () => ({ limits: [slidingWindow({ limit: 5, interval: '1m' })] }),
    steps: [{ at: 59999, push: { count: 10 } }],
    starts: [59999, 59999, 59999, 59999, 59999, 119999, 119999, 119999, 119999, 119999],
  },
  {
    name: 'late timers do not bunch starts',
    options: () => ({ limits: [slidingWindow({ limit: 2, interval: 1000 })] }),
    steps: [
      { at: 0, push: { count: 8 } },
      { at: 900, stall: 2000 },
    ],
    starts: [0, 0, 2900, 2900, 3900, 3900, 4900, 4900],
  },
  {
    name: 'going idle does not forget the last start',
    options: () => ({ limits: [fixedWindow({ limit: 1, interval: 1000 })] }),
    steps: [
      { at: 0, push: {} },
      { at: 10, push: {} },
      { at: 1500, push: {} },
    ],
    starts: [0, 1000, 2000],
  },
  {
    name: 'a fresh fixed window is not held back',
    options: () => ({ limits: [fixedWindow({ limit: 2, interval: 1000 })] }),
    steps: [
      { at: 0, push: {} },
      { at: 600, push: {} },
      { at: 1100, push: {} },
    ],
    starts: [0, 600, 1100],
  },
  {
    name: 'a bucket drips after its burst',
    options: () => ({ limits: [tokenBucket({ limit: 3, interval: 'minute' })] }),
    steps: [{ at: 0, push: { count: 5 } }],
    starts: [0, 0, 0, 20000, 40000],
  },
  {
    name: 'a heavy task is not starved by light ones',
    options: () => ({ limits: [tokenBucket({ limit: 10, interval: 1000, initial: 0 })] }),
    steps: [
      { at: 0, push: { id: 'heavy', cost: 10 } },
      { at: 50, push: { id: 'a' } },
      { at: 300, push: { id: 'b' } },
    ],
    starts: [1000, 1100, 1200],
    order: ['heavy', 'a', 'b'],
  },
  {
    name: 'even spacing',
    options: () => ({ limits: [spacing({ limit: 4, interval: '1s' })] }),
    steps: [{ at: 0, push: { count: 4 } }],
    starts: [0, 250, 500, 750],
  },
  {
    name: 'two limits are charged together or not at all',
    options: () => ({
      limits: [
        slidingWindow({ limit: 2, interval: 1000 }),
        slidingWindow({ limit: 100, interval: 5000, unit: 'tokens' }),
      ],
    }),
    steps: [
      { at: 0, push: { cost: { tokens: 80 } } },
      { at: 0, push: { count: 3, cost: { tokens: 30 } } },
    ],
    starts: [0, 5000, 5000, 6000],
  },
  {
    name: 'a corrected cost is refunded at once',
    options: () => ({ limits: [slidingWindow({ limit: 100, interval: 5000, unit: 'tokens' })] }),
    steps: [
      { at: 0, push: { cost: { tokens: 90 }, takes: 300, setCost: { tokens: 20 } } },
      { at: 0, push: { cost: { tokens: 70 } } },
    ],
    starts: [0, 300],
  },
  {
    name: 'ten tenths fit a limit of one',
    options: () => ({ limits: [slidingWindow({ limit: 1, interval: 1000 })] }),
    steps: [{ at: 0, push: { count: 11, cost: 0.1 } }],
    starts: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1000],
  },
  {
    name: 'a cost that can never fit is refused and blocks nobody',
    options: () => ({ limits: [tokenBucket({ limit: 5, interval: 1000 })] }),
    steps: [
      { at: 0, push: { id: 'big', cost: 6 } },
      { at: 0, push: {} },
    ],
    starts: [0],
    rejects: { big: [0, 'CostError'] },
  },
  {
    name: 'maxTransit dates a charge at the finish or at its bound',
    options: () => ({ limits: [slidingWindow({ limit: 2, interval: 1000 })], maxTransit: 200 }),
    steps: [
      { at: 0, push: { takes: 50 } },
      { at: 0, push: { takes: 5000 } },
      { at: 0, push: { count: 2 } },
    ],
    starts: [0, 0, 1050, 1200],
  },
  {
    name: 'priority is chosen when the slot opens',
    options: () => ({ limits: [slidingWindow({ limit: 1, interval: 1000 })] }),
    steps: [
      { at: 0, push: { id: 'a' } },
      { at: 0, push: { id: 'b' } },
      { at: 0, push: { id: 'c' } },
      { at: 500, push: { id: 'urgent', priority: 1 } },
    ],
    starts: [0, 1000, 2000, 3000],
    order: ['a', 'urgent', 'b', 'c'],
  },
  {
    name: 'a retry pays the limit and goes to the back',
    options: () => ({
      limits: [slidingWindow({ limit: 1, interval: 1000 })],
      retry: { retries: 1, delay: 10, factor: 2, jitter: false },
    }),
    steps: [
      { at: 0, push: { id: 'a', fails: 1 } },
      { at: 0, push: { id: 'b' } },
    ],
    starts: [0, 1000, 2000],
    order: ['a', 'b', 'a'],
  },
  {
    name: 'failures do not slow the rate',
    options: () => ({ limits: [fixedWindow({ limit: 2, interval: 1000 })] }),
    steps: [
      { at: 0, push: { id: 'a', fails: 1 } },
      { at: 0, push: { id: 'b', fails: 1 } },
      { at: 0, push: { count: 3 } },
    ],
    starts: [0, 0, 1000, 1000, 2000],
    rejects: { a: [0, 'Error'], b: [0, 'Error'] },
  },
  {
    name: 'a refusal holds the whole queue',
    options: () => ({ concurrency: 1, retry: { retries: 1, delay: 10, factor: 2, jitter: false } }),
    steps: [
      { at: 0, push: { takes: 5, retryAfter: 60000 } },
      { at: 0, push: { count: 2 } },
    ],
    starts: [0, 60005, 60005, 60005],
  },
  {
    name: 'an update neither stops refills nor grants a burst',
    options: () => ({ limits: [tokenBucket({ limit: 1, interval: 1000, burst: 2 })] }),
    steps: [
      { at: 0, push: { count: 4 } },
      { at: 100, update: 0, to: { limit: 1, interval: 1000 } },
    ],
    starts: [0, 0, 1000, 2000],
  },
  {
    name: 'pause and resume keep the cap; raising it starts more',
    options: () => ({ concurrency: 1 }),
    steps: [
      { at: 0, push: { count: 3, takes: 1000 } },
      { at: 100, call: 'pause', args: [] },
      { at: 100, call: 'resume', args: [] },
      { at: 100, call: 'resume', args: [] },
      { at: 500, call: 'configure', args: [{ concurrency: 5 }] },
    ],
    starts: [0, 500, 500],
  },
  {
    name: 'the wall clock does not matter',
    options: () => ({ limits: [slidingWindow({ limit: 1, interval: 1000 })] }),
    steps: [
      { at: 0, push: {} },
      { at: 10, moveDate: -86400000 },
      { at: 20, push: {} },
      { at: 1010, moveDate: 172800000 },
      { at: 1020, push: {} },
    ],
    starts: [0, 1000, 2000],
  },
  {
    name: 'a 30-day window',
    options: () => ({ limits: [slidingWindow({ limit: 1, interval: '30d' })] }),
    steps: [{ at: 0, push: { count: 2 } }],
    starts: [0, 2592000000],
  },
  {
    name: 'clear settles the waiting and keeps the queue usable',
    options: () => ({ concurrency: 1 }),
    steps: [
      { at: 0, push: { takes: 100 } },
      { at: 0, push: { id: 'b' } },
      { at: 50, call: 'clear', args: [] },
      { at: 60, push: {} },
    ],
    starts: [0, 100],
    rejects: { b: [50, 'CancelledError'] },
  },
  {
    name: 'an aborted task leaves at once and spends nothing',
    options: () => ({ limits: [slidingWindow({ limit: 1, interval: 1000 })] }),
    steps: [
      { at: 0, push: {} },
      { at: 0, push: { id: 'b' } },
      { at: 0, push: {} },
      { at: 10, abort: 'b' },
    ],
    starts: [0, 1000],
    rejects: { b: [10, 'AbortError'] },
  },
  {
    name: 'maxWait fires on time',
    options: () => ({ limits: [slidingWindow({ limit: 1, interval: '1m' })], maxWait: '2s' }),
    steps: [
      { at: 0, push: {} },
      { at: 0, push: { id: 'b', maxWait: 0 } },
      { at: 100, push: { id: 'c' } },
    ],
    starts: [0],
    rejects: { b: [0, 'WaitTimeoutError'], c: [2100, 'WaitTimeoutError'] },
  },
  {
    name: 'a timeout frees the slot after abortGrace',
    options: () => ({ concurrency: 1, timeout: 100, abortGrace: 50 }),
    steps: [
      { at: 0, push: { id: 'a', takes: 9000 } },
      { at: 0, push: {} },
    ],
    starts: [0, 150],
    rejects: { a: [100, 'TimeoutError'] },
  },
  {
    name: 'a full queue refuses the newcomer',
    options: () => ({ concurrency: 1, maxQueued: 1 }),
    steps: [
      { at: 0, push: { takes: 100 } },
      { at: 0, push: {} },
      { at: 10, push: { id: 'c' } },
    ],
    starts: [0, 100],
    rejects: { c: [10, 'QueueFullError'] },
  },
  {
    name: 'a limited key holds up no other key',
    options: () => ({ perKey: () => [slidingWindow({ limit: 1, interval: 1000 })] }),
    steps: [
      { at: 0, push: { id: 'a1', key: 'a' } },
      { at: 0, push: { id: 'a2', key: 'a' } },
      { at: 10, push: { id: 'b1', key: 'b' } },
    ],
    starts: [0, 10, 1000],
    order: ['a1', 'b1', 'a2'],
  },
  {
    name: 'gap counts from the finish of the task before',
    options: () => ({ perKey: () => [concurrency({ limit: 1 })] }),
    steps: [
      { at: 0, push: { key: 'a', gap: 1000 } },
      { at: 0, push: { key: 'a', gap: 100 } },
      { at: 0, push: { key: 'b', count: 2, gap: 3000, takes: 1000 } },
    ],
    starts: [1000, 1100, 3000, 7000],
  },
  {
    name: 'a reserve is left to urgent tasks, and a cost that cannot fit beside it waits for an unused limit',
    options: () => ({ limits: [slidingWindow({ limit: 4, interval: 1000 })], reserve: { share: 0.5 } }),
    steps: [
      { at: 0, push: { count: 3 } },
      { at: 0, push: { cost: 3 } },
      { at: 100, push: { count: 3, priority: 1 } },
    ],
    starts: [0, 0, 100, 100, 1000, 1100, 2100],
  },
  {
    name: "a reserve is kept of a key's cap and of the queue's own",
    options: () => ({ concurrency: 4, perKey: () => [concurrency(2)], reserve: { share: 0.25, priority: 0 } }),
    steps: [
      { at: 0, push: { key: 'a', priority: -1, count: 2, takes: 100 } },
      { at: 1, push: { priority: -1, count: 3, takes: 200 } },
      { at: 10, push: { key: 'a', takes: 10 } },
    ],
    starts: [0, 1, 1, 10, 100, 201],
  },
  {
    name: 'retries in order keep their places, while other keys and higher priorities go on',
    options: () => ({ retry: { delay: 100, jitter: false, inOrder: true } }),
    steps: [
      { at: 0, push: { id: 'a1', key: 'a', fails: 1, takes: 30 } },
      { at: 1, push: { id: 'a2', key: 'a', fails: 1, takes: 10 } },
      { at: 40, push: { id: 'a3', key: 'a' } },
      { at: 50, push: { id: 'b', key: 'b' } },
      { at: 60, push: { id: 'urgent', key: 'a', priority: 1 } },
    ],
    starts: [0, 1, 50, 60, 130, 130, 130],
    order: ['a1', 'a2', 'b', 'urgent', 'a1', 'a2', 'a3'],
  },
];
