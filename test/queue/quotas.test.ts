import { describe, expect, onTestFinished, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { calendarWindow, concurrency, createQueue, slidingWindow } from '../../src/index.js';
import { clock, finish, installFakeClock, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { quotaContract } from '../support/quota-contract.js';
import { advancing } from '../support/shared-contract.js';

quotaContract(async () => {
  installFakeClock();
  onTestFinished(() => clock.uninstall());
  return { shared: () => undefined, advanceTo: advancing(() => new Promise(setImmediate)) };
}, false);

describe('in the process', () => {
  useFakeClock();
  const perHour = (limit, unit = undefined) => slidingWindow({ limit, interval: '1h', unit });

  test.each([
    [() => calendarWindow({ limit: 1, per: 'day', timeZone: 'Mars/Olympus' }), /timeZone must be .*"Mars\/Olympus"/],
    [() => calendarWindow({ limit: 1, per: 'year' }), /per must be "day", "week" or "month"/],
    [() => calendarWindow({ limit: 1, per: 'week', startsOn: 8 }), /startsOn must be at most 7/],
    [() => calendarWindow({ per: 'day' }), /limit must be/],
    [() => slidingWindow({ limit: 1, interval: 'month' }), /calendarWindow/],
  ])('%s names its fault', (make, message) => {
    expect(make).toThrow(message);
  });

  test('a wrong date neither refills a calendar quota when it is put right, nor freezes it', async () => {
    const queue = createQueue({ limits: [calendarWindow({ limit: 1, per: 'month' })] });
    const takeOn = (date) => {
      clock.setSystemTime(Date.parse(date));
      return queue.tryTake();
    };
    const dates = ['2031-03-05', '2030-03-05', '2030-04-01', '2030-03-31T23:50Z', '2030-04-02', '2030-05-01'];
    expect(dates.map(takeOn)).toEqual([true, false, true, false, false, true]);
  });

  test("a key's reset leaves a policy that other keys use", async () => {
    const tier = perHour(5);
    const queue = createQueue({ perKey: () => [perHour(2), tier] });
    for (const key of 'aab') await queue.take({ key });
    await queue.reset({ key: 'a' });
    expect((await queue.usage({ key: 'a' })).map(({ remaining }) => remaining)).toEqual([2, 2]);
  });

  test('a new perKey takes over calls that are on their way, and a policy that keys share', async () => {
    const plan = (tier) => ({ perKey: () => [perHour(2), tier] });
    const queue = createQueue({ ...plan(perHour(5, 'tokens')), maxTransit: '1s' });
    for (const key of 'ab') await queue.take({ key, cost: { tokens: 2 } });
    queue.configure(plan(perHour(6, 'tokens')));
    expect((await queue.usage({ key: 'a' })).map(({ remaining }) => remaining)).toEqual([1, 2]);
  });

  test('a unit that only other keys count is taken, whichever key comes first, and a typo is not', async () => {
    const queue = createQueue({ perKey: (key) => [perHour(99, 'tokens'), key === 'free' && perHour(9, 'images')] });
    await Promise.all(['pro', 'free'].map((key) => queue.take({ key, cost: { tokens: 1, images: 1 } })));
    await expect(queue.take({ key: 'pro', cost: { tokns: 1 } })).rejects.toThrow('Unknown cost unit "tokns"');
  });

  test('usage has a reported quota, and reset forgets it and wakes the calls that wait for it', async () => {
    const headers = { ratelimit: '"all";r=0;t=600', 'ratelimit-policy': '"all";q=5' };
    const fetch = limitFetch({ fetch: async () => new Response(null, { headers }), key: 'api' });
    await fetch('http://127.0.0.1/');
    const waiting = track(fetch('http://127.0.0.1/'));
    await clock.tickAsync(1000);
    const quota = { learned: 'quota', limit: 5, remaining: 0, resetMs: 599_000 };
    expect([await fetch.queue.usage(), await fetch.queue.usage({ key: 'api' })]).toMatchObject([[quota], [quota]]);
    await finish(fetch.queue.reset({ key: 'api' }));
    expect(waiting.at).toBe(1000);
  });

  test('new limits go on from what the old ones of their kind have spent, and from what runs', async () => {
    const limits = (limit) => [calendarWindow({ limit, per: 'month' }), concurrency(2)];
    const queue = createQueue({ limits: limits(100) });
    queue.push(() => sleep(10), { cost: 80 });
    queue.configure({ limits: limits(150) });
    expect(queue.inspect().limits.map(({ remaining }) => remaining)).toEqual([70, 1]);
    await clock.runAllAsync();
    expect(queue.inspect().limits.map(({ remaining }) => remaining)).toEqual([70, 2]);
  });
});
