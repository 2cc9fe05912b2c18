import { describe, expect, test } from 'vitest';
import {
  adaptive,
  concurrency,
  createQueue,
  fixedWindow,
  RetryAfterError,
  slidingWindow,
  spacing,
  tokenBucket,
} from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

async function startsUnder(policy, count, { takes = 0, ...options } = {}) {
  const { starts, tasks } = recorder();
  await finish(createQueue({ limits: [policy], ...options }).pushAll(tasks(count, takes)));
  return starts;
}

const costing =
  (actual, after = 0) =>
  async ({ setCost }) => {
    await sleep(after);
    setCost(actual);
  };

describe('fixedWindow', () => {
  test.each([
    [2.5, [0, 0, 1000, 1000, 1000, 2000, 2000, 3000]],
    [0.5, [0, 2000, 4000]],
    [0.4, [0, 3000, 5000, 8000, 10_000]],
  ])('carries the fraction of a limit of %d', async (limit, starts) => {
    expect(await startsUnder(fixedWindow({ limit, interval: '1s' }), starts.length)).toEqual(starts);
  });

  test('aligns to UTC boundaries', async () => {
    clock.setSystemTime(Date.UTC(2026, 0, 1, 9, 30, 45));
    const policy = fixedWindow({ limit: 2, interval: '1m', align: 'clock' });
    expect(await startsUnder(policy, 5)).toEqual([0, 0, 15_000, 15_000, 75_000]);
  });

  test('keeps the start of an open window when the interval changes', async () => {
    const policy = fixedWindow({ limit: 1, interval: 1000 });
    setTimeout(() => policy.update({ interval: 400 }), 300);
    expect(await startsUnder(policy, 3)).toEqual([0, 400, 800]);
  });

  test('carries debt into later windows, but not the overspend from a lowered limit', async () => {
    const policy = fixedWindow({ limit: 10, interval: 1000 });
    const queue = createQueue({ limits: [policy] });
    queue.submit(({ setCost }) => setCost(25));
    expect(await finish(queue.take({ cost: 5 }))).toBe(2000);
    policy.update({ limit: 1 });
    expect(await finish(queue.take())).toBe(1000);
  });
});

describe('tokenBucket', () => {
  test('holds at least 1 when the limit is less', async () => {
    expect(await startsUnder(tokenBucket({ limit: 0.5, interval: 1000 }), 3)).toEqual([0, 2000, 4000]);
  });

  test('grants no burst when the limit is raised', async () => {
    const policy = tokenBucket({ limit: 1, interval: 1000 });
    setTimeout(() => policy.update({ limit: 10 }), 500);
    expect(await startsUnder(policy, 3)).toEqual([0, 550, 650]);
  });

  test('does not refund what the bucket would have spilled', async () => {
    const policy = tokenBucket({ limit: 10, interval: 1000 });
    const queue = createQueue({ limits: [policy] });
    queue.submit(costing(0, 800), { cost: 10 });
    queue.submit(() => {}, { cost: 8 });
    await clock.tickAsync(800);
    expect(policy.remaining()).toBe(2);
  });
});

describe('setCost', () => {
  test.each([
    ['slidingWindow', slidingWindow, 1000],
    ['tokenBucket', tokenBucket, 1100],
    ['spacing', spacing, 2000],
  ])('turns an overrun into debt under %s', async (_name, make, start) => {
    const queue = createQueue({ limits: [make({ limit: 10, interval: 1000 })] });
    queue.submit(costing(20, 50));
    await clock.tickAsync(50);
    const turn = track(queue.take());
    await clock.runAllAsync();
    expect(turn.at).toBe(start);
  });

  test('charges an overrun anew if the first charge has expired', async () => {
    const queue = createQueue({ limits: [slidingWindow({ limit: 10, interval: 1000 })] });
    await finish(queue.push(costing(11, 5000)));
    expect(queue.estimate()).toBe(1000);
  });

  test('dates a correction from 0 when it is made, whatever else was charged at its start', async () => {
    const queue = createQueue({ limits: [slidingWindow({ limit: 2, interval: 1000 })] });
    queue.take();
    await finish(queue.push(costing(1, 300), { cost: 0 }));
    expect(queue.estimate({ cost: 2 })).toBe(1000);
  });

  test('changes only the units that it names, and the summed cost of running tasks', async () => {
    const [calls, memory] = [slidingWindow({ limit: 5, interval: 1000 }), concurrency({ limit: 100, unit: 'mb' })];
    const seen = await createQueue({ limits: [calls, memory] }).push(
      ({ setCost }) => {
        setCost({ mb: 30 });
        return [calls.remaining(), memory.remaining()];
      },
      { cost: { calls: 2, mb: 80 } },
    );
    expect([seen, memory.remaining()]).toEqual([[3, 70], 100]);
  });
});

describe('maxTransit', () => {
  const ownWindow = () => {
    const dates = [];
    return {
      capacity: 2,
      waitFor: (amount, now) => Math.max(0, (dates.at(amount - 3) ?? -Infinity) + 1000 - now),
      charge: (_amount, at) => dates.push(at),
    };
  };
  const ownSpacing = () => {
    let last = -Infinity;
    return {
      waitFor: (_amount, now) => Math.max(0, last + 500 - now),
      charge(_amount, at) {
        last = at;
      },
    };
  };

  test.each([
    ['fixedWindow', () => fixedWindow({ limit: 2, interval: 1000 }), [0, 0, 1200, 1200]],
    ['tokenBucket', () => tokenBucket({ limit: 2, interval: 1000 }), [0, 0, 700, 1200]],
    ['spacing', () => spacing({ interval: 500 }), [0, 700, 1400, 2100]],
    ["a user's window", ownWindow, [0, 0, 1200, 1200]],
    ["a user's policy that ignores amounts", ownSpacing, [0, 700, 1400, 2100]],
  ])('dates the charges of %s', async (_name, make, starts) => {
    expect(await startsUnder(make(), 4, { takes: 9000, maxTransit: 200 })).toEqual(starts);
  });

  test('with Infinity, dates a charge at the finish', async () => {
    const policy = slidingWindow({ limit: 1, interval: 1000 });
    expect(await startsUnder(policy, 2, { takes: 9000, maxTransit: Infinity })).toEqual([0, 10_000]);
  });

  test('lets a carried fraction be used at once', async () => {
    const starts = await startsUnder(fixedWindow({ limit: 1.5, interval: 1000 }), 3, { takes: 50, maxTransit: 200 });
    expect(starts).toEqual([0, 1050, 1050]);
  });

  test('counts a take from the end of the transit, since its call is still to come', async () => {
    const queue = createQueue({ limits: [slidingWindow({ limit: 1, interval: 1000 })], maxTransit: 200 });
    expect(await finish(Promise.all([queue.take(), queue.take()]))).toEqual([0, 1200]);
  });
});

describe('update', () => {
  test('rejects every waiting task that can no longer fit, even in a paused queue', async () => {
    const policy = slidingWindow({ limit: 10, interval: 1000 });
    const queue = createQueue({ limits: [policy], paused: true });
    const [small, large] = [track(queue.take({ cost: 2 })), track(queue.take({ cost: 8 }))];
    policy.update({ limit: 5 });
    await clock.tickAsync(0);
    expect([small.at, large.error.name, queue.size]).toEqual([undefined, 'CostError', 1]);
  });

  test('changes nothing if an option is bad', () => {
    const policy = slidingWindow({ limit: 10, interval: 1000 });
    expect(() => policy.update({ limit: 3, interval: 'soon' })).toThrow(/slidingWindow interval/);
    expect(() => policy.update({ limit: 3, unit: 'bytes' })).toThrow(/unit cannot be updated/);
    expect(policy.remaining()).toBe(10);
  });
});

describe('adaptive', () => {
  const refuse = async () => {
    await sleep(10);
    throw new RetryAfterError(0);
  };

  test('cuts once for an episode, and not below min', async () => {
    const policy = adaptive(concurrency(8), { min: 3, max: 8 });
    const queue = createQueue({ limits: [policy] });
    const limits = [];
    for (const count of [8, 4, 3]) {
      await finish(Promise.allSettled(Array.from({ length: count }, () => queue.push(refuse))));
      limits.push(policy.limit);
      await clock.tickAsync(1);
    }
    expect(limits).toEqual([4, 3, 3]);
  });

  test('cuts on a run timeout, but not on an ordinary failure', async () => {
    const policy = adaptive(concurrency(8), { min: 1, max: 8 });
    const queue = createQueue({ limits: [policy], timeout: 100 });
    await expect(queue.push(() => Promise.reject(new Error('no')))).rejects.toThrow('no');
    expect(policy.limit).toBe(8);
    await expect(finish(queue.push(() => sleep(200)))).rejects.toThrow('ran longer');
    expect(policy.limit).toBe(4);
  });

  test('grows to max while it is in use, and not while it is not', async () => {
    const policy = adaptive(slidingWindow({ limit: 2, interval: 100 }), { min: 1, max: 6 });
    const queue = createQueue({ limits: [policy] });
    for (let call = 0; call < 20; call++) await finish(queue.push(() => sleep(100)));
    expect(policy.limit).toBe(2);
    await finish(queue.pushAll(recorder().tasks(60, 5)));
    expect(policy.limit).toBe(6);
  });
});
