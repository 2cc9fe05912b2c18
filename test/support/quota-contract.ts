import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { calendarWindow, concurrency, createQueue, slidingWindow } from '../../src/index.js';
import { clock, installFakeClock, track } from './fake-clock.js';
import { ratePolicies, rates } from './policy-cases.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
/** A whole number of every interval in the cases, so that a store's UTC windows line up with the fake clock's. */
export const EPOCH = 420_000 * 4_000_000;

/**
 * What `calendarWindow`, `usage`, `reset` and `setRemaining` must do wherever the limits are kept. `setUp` installs the
 * fake clock, and gives `{ shared(options), advanceTo, trips() }`. The store's time must be `EPOCH` plus that of the fake clock.
 */
export function quotaContract(setUp, isShared = true) {
  async function start() {
    const { shared, advanceTo, trips } = await setUp();
    clock.setSystemTime(EPOCH);
    /** Gives a promise's outcome, with no time passing. */
    async function now(promise) {
      const outcome = track(promise);
      await advanceTo(performance.now());
      if (outcome.error) throw outcome.error;
      return outcome.value;
    }
    async function spendAll(queue, options = {}) {
      let count = 0;
      while (
        await now(
          queue.take({ ...options, maxWait: 0 }).then(
            () => true,
            () => false,
          ),
        )
      )
        count++;
      return count;
    }
    const jumpTo = (date) => clock.tick(Date.parse(date) - EPOCH - performance.now());
    return { shared, advanceTo, trips, now, spendAll, jumpTo };
  }

  describe('calendarWindow', () => {
    const day = (timeZone) => ({ per: 'day', timeZone });
    test.each([
      ['a day of 23 hours', day('America/Los_Angeles'), '2024-03-10T08:00Z', '2024-03-11T07:00Z'],
      ['a day of 25 hours', day('America/Los_Angeles'), '2024-11-03T07:00Z', '2024-11-04T08:00Z'],
      ['a day with no midnight', day('America/Santiago'), '2024-09-08T04:00Z', '2024-09-09T03:00Z'],
      ['a day with two midnights', day('America/Havana'), '2024-11-03T04:00Z', '2024-11-04T05:00Z'],
      ['a day that is 45 minutes off', day('Asia/Kathmandu'), '2024-05-01T18:15Z', '2024-05-02T18:15Z'],
      ['a week', { per: 'week' }, '2024-05-06T00:00Z', '2024-05-13T00:00Z'],
      [
        'a week from Sunday',
        { per: 'week', startsOn: 7, timeZone: 'Asia/Tokyo' },
        '2024-05-04T15:00Z',
        '2024-05-11T15:00Z',
      ],
      ['a month', { per: 'month' }, '2024-12-01T00:00Z', '2025-01-01T00:00Z'],
      ['a month from the 31st', { per: 'month', startsOn: 31 }, '2024-01-31T00:00Z', '2024-02-29T00:00Z'],
      ['the month after it', { per: 'month', startsOn: 31 }, '2024-02-29T00:00Z', '2024-03-31T00:00Z'],
    ])('gives its limit once in %s', async (_name, options, from, to) => {
      const { shared, advanceTo, now, spendAll, jumpTo } = await start();
      const queue = createQueue({ limits: [calendarWindow({ limit: 3, ...options })], shared: shared() });
      jumpTo(from);
      expect(await spendAll(queue)).toBe(3);
      const length = Date.parse(to) - Date.parse(from);
      expect(await now(queue.usage())).toMatchObject([{ kind: 'calendarWindow', remaining: 0, resetMs: length }]);
      clock.tick(length - 5000);
      const waiting = track(queue.take());
      await advanceTo(Infinity);
      expect([EPOCH + waiting.at, await spendAll(queue)]).toEqual([Date.parse(to), 2]);
    });

    test('refunds within its period, pays a debt in the next, and takes an update', async () => {
      const { shared, now, spendAll } = await start();
      const limit = calendarWindow({ limit: 10, per: 'day', timeZone: 'Europe/Berlin' });
      const queue = createQueue({ limits: [limit], shared: shared() });
      const setCost = await now(queue.push((context) => context.setCost, { cost: 8 }));
      const left = async () => (await now(queue.usage()))[0].remaining;
      setCost(2);
      expect(await left()).toBe(8);
      setCost(14);
      expect(await left()).toBe(0);
      clock.tick(DAY);
      expect(await spendAll(queue)).toBe(6);
      limit.update({ limit: 12, timeZone: 'Pacific/Auckland' });
      expect(await spendAll(queue)).toBe(2);
    });
  });

  test.each(ratePolicies)('$name has the balance that it has in the process, and keeps to it', async ({ make }) => {
    const { shared, now, spendAll } = await start();
    const step = fc.record({
      pause: fc.constantFrom(0, 0.1, 0.5, 1.2),
      does: fc.constantFrom('take', 'take', 'take', 'spend', 'reset', 0, 1, 3, 99),
    });
    async function play(rate, steps, options) {
      clock.uninstall();
      installFakeClock(EPOCH);
      const queue = createQueue({ perKey: () => [make(rate)], ...options });
      const seen = [];
      for (const { pause, does } of steps) {
        clock.tick(Math.round(pause * rate.interval) + 1);
        const [before] = await now(queue.usage({ key: 'a' }));
        if (does === 'take') await now(queue.take({ key: 'a', maxWait: 0 }).catch(() => {}));
        else if (does === 'spend') expect(await spendAll(queue, { key: 'a' })).toBe(Math.floor(before.remaining));
        else await now(does === 'reset' ? queue.reset({ key: 'a' }) : queue.setRemaining(does, { key: 'a' }));
        const [{ remaining, resetMs, limit, kind }] = await now(queue.usage({ key: 'a' }));
        const most = kind === 'spacing' ? 1 : limit;
        if (does === 'reset') expect(remaining).toBeCloseTo(most, 6);
        if (typeof does === 'number') expect(remaining).toBeCloseTo(Math.min(does, most), 6);
        seen.push([remaining.toFixed(3), resetMs]);
      }
      return seen;
    }
    const agree = fc.asyncProperty(rates, fc.array(step, { maxLength: 12, size: 'max' }), async (rate, steps) => {
      expect(await play(rate, steps, { shared: shared() })).toEqual(await play(rate, steps, {}));
    });
    await fc.assert(agree, { seed: 23, numRuns: 15, includeErrorInReport: true });
  });

  test("reset wakes a key's waiting tasks and lifts its hold, and leaves its slots and the other keys", async () => {
    const { shared, now } = await start();
    const perKey = () => [slidingWindow({ limit: 1, interval: '1d' }), concurrency(2)];
    const queue = createQueue({ perKey, shared: shared() });
    const permits = await now(Promise.all(['a', 'b'].map((key) => queue.acquire({ key }))));
    queue.holdFor('1h', { key: 'a' });
    const waiting = ['a', 'b'].map((key) => track(queue.take({ key })));
    await now(queue.reset({ key: 'a' }));
    const left = (await now(queue.usage({ key: 'a' }))).map(({ remaining }) => remaining);
    expect([waiting.map(({ at }) => at), left]).toEqual([
      [0, undefined],
      [0, 1],
    ]);
    for (const permit of permits) permit.release();
    await now(queue.close({ cancel: true }));
  });

  test('setRemaining picks the longest limit of its unit, and no earlier charge is corrected after it', async () => {
    const { shared, now } = await start();
    const limit = (interval, unit) => slidingWindow({ limit: 100, interval, unit });
    const queue = createQueue({
      limits: [limit('1m', 'tokens'), limit('1d', 'tokens'), limit('7d')],
      shared: shared(),
    });
    const setCost = await now(queue.push((context) => context.setCost, { cost: { tokens: 50 } }));
    clock.tick(1);
    await now(queue.setRemaining(7, { unit: 'tokens' }));
    setCost({ tokens: 10 });
    expect((await now(queue.usage())).map(({ remaining }) => remaining)).toEqual([90, 7, 99]);
    await expect(queue.setRemaining(1, { unit: 'bytes' })).rejects.toThrow('no rate limit in "bytes"');
    await expect(queue.setRemaining(-1)).rejects.toThrow('amount must be');
  });

  test("a new perKey takes over each key's history and slots", async () => {
    const { shared, now, spendAll } = await start();
    const plan = (limit) => () => [calendarWindow({ limit, per: 'month' }), concurrency(limit)];
    const queue = createQueue({ perKey: plan(3), shared: shared() });
    const permit = await now(queue.acquire({ key: 'a' }));
    const left = async () => (await now(queue.usage({ key: 'a' }))).map(({ remaining }) => remaining);
    queue.configure({ perKey: plan(3) });
    expect(await spendAll(queue, { key: 'a' })).toBe(2);
    queue.configure({ perKey: plan(5) });
    expect(await left()).toEqual([2, 4]);
    permit.release();
    expect(await left()).toEqual([2, 5]);
  });

  test.runIf(isShared)('a reset in one process reaches the tasks of another within ten seconds', async () => {
    const { shared, advanceTo, now } = await start();
    const home = shared();
    const [one, other] = [1, 2].map(() =>
      createQueue({ perKey: () => [slidingWindow({ limit: 1, interval: '1d' })], shared: home }),
    );
    await now(one.take({ key: 'spent' }));
    one.holdFor('1d', { key: 'held here' });
    other.holdFor('1d', { key: 'held there' });
    await now(other.whenDrained());
    const keys = ['spent', 'held here', 'held there'];
    const waiting = keys.map((key) => track(one.take({ key })));
    await advanceTo(125_000);
    expect(waiting.map(({ at }) => at)).toEqual([undefined, undefined, undefined]);
    for (const key of keys) await now(other.reset({ key }));
    await advanceTo(135_000);
    expect(waiting.map(({ at }) => at <= 135_000)).toEqual([true, true, true]);
  });

  test.runIf(isShared)('a wait for a slot is asked about less and less often', async () => {
    const { shared, advanceTo, now, trips } = await start();
    const home = shared({ lease: '1d' });
    const [one, other] = [1, 2].map(() => createQueue({ limits: [concurrency(1)], shared: home }));
    const permit = await now(one.acquire());
    const waiting = track(other.take());
    await advanceTo(300_000);
    const before = trips();
    await advanceTo(400_000);
    expect(trips() - before).toBe(10);
    permit.release();
    await advanceTo(410_000);
    expect(waiting.at).toBeGreaterThanOrEqual(400_000);
  });

  test.each([
    ['a window', () => slidingWindow({ limit: 4, interval: 1000 })],
    ['a cap', () => concurrency(4)],
  ])("queues that wait for all but the reserve of %s leave it to another queue's urgent task", async (_name, make) => {
    const { shared, advanceTo } = await start();
    const [home, policy] = [shared(), make()];
    const join = () => createQueue({ limits: [isShared ? make() : policy], shared: home, reserve: { share: 0.25 } });
    const syncs = [join(), join(), join()];
    const permits = syncs.flatMap((queue) => [1, 2, 3].map(() => track(queue.acquire())));
    await advanceTo(300);
    const click = track(join().take({ priority: 1 }));
    await advanceTo(400);
    expect([permits.filter(({ value }) => value).length, click.at]).toEqual([3, 300]);
    for (const queue of syncs) queue.clear();
    for (const { value } of permits) value?.release();
    await advanceTo(400);
  });

  describe.skipIf(!isShared)('a quota that a server has reported empty outlives the process', () => {
    /** Each `run()` is a new process. `headersFor(path)` are those of the one answer that the server has left. */
    async function runs(headersFor) {
      const { shared, now, advanceTo } = await start();
      const [home, sent] = [shared(), []];
      const fetch = async (url) => {
        sent.push(`${new URL(url).pathname}@${Math.floor(performance.now() / 1000)}`);
        return new Response(null, { headers: sent.length === 1 ? headersFor(url) : {} });
      };
      const run = () => limitFetch({ fetch, shared: home });
      await now(run()('http://127.0.0.1/search/a'));
      return { run, sent, now, advanceTo };
    }
    const empty = (seconds) => ({ 'x-ratelimit-remaining': 0, 'x-ratelimit-reset': seconds });

    test.each([
      ['for the whole key', empty(60), ['/search/b@60', '/users@60']],
      [
        'for its own paths, if it is one of several',
        { ...empty(60), 'x-ratelimit-resource': 'search' },
        ['/users@0', '/search/b@60'],
      ],
    ])('%s', async (_name, headers, expected) => {
      const { run, sent, advanceTo } = await runs(() => headers);
      const next = run();
      for (const path of ['/search/b', '/users']) next(`http://127.0.0.1${path}`);
      await advanceTo(Infinity);
      expect(sent.slice(1)).toEqual(expected);
    });

    test('and rejects calls unsent if that is for too long, until it is reset', async () => {
      const { run, sent, now } = await runs(() => empty(86_400));
      const next = run();
      await expect(now(next('http://127.0.0.1/'))).rejects.toMatchObject({
        name: 'UnavailableError',
        retryAfterMs: DAY,
      });
      await now(next.queue.reset({ key: 'http://127.0.0.1' }));
      await now(run()('http://127.0.0.1/'));
      expect(sent).toHaveLength(2);
    });
  });
}
