import { expect, test } from 'vitest';
import { createHttpQueue } from '../../src/http/index.js';
import { concurrency, createQueue, pool, RetryAfterError, slidingWindow } from '../../src/index.js';
import { sleep, track } from './fake-clock.js';
import { busiestWindow } from './windows.js';

const perSecond = (limit, unit = undefined) => slidingWindow({ limit, interval: '1s', unit });

/** What a pool must do wherever its limits are kept. `setUp` is as for `sharedContract`. */
export function poolContract(setUp) {
  async function play(options, fn, inputs, poolOptions = {}) {
    const { shared, advanceTo } = await setUp();
    const ask = pool(createQueue({ ...options, shared: shared() }), ['east', 'west', 'north'], fn, poolOptions);
    const outcomes = inputs.map((input) => track(ask(input)));
    await advanceTo(Infinity);
    return outcomes.map(({ value, error }) => value ?? error.name);
  }

  test('a pool with keys of 10, 5 and 1 a second runs at 16, in order, and no key is over its limit', async () => {
    const limits = { east: 10, west: 5, north: 1 };
    const starts = await play(
      { perKey: (key) => [perSecond(limits[key])] },
      ({ key }) => ({ key, at: performance.now() }),
      Array(64).fill(0),
    );
    expect(starts.map(({ at }) => at)).toEqual(starts.map((_, index) => 1000 * Math.floor(index / 16)));
    const busiest = Object.keys(limits).map((name) =>
      busiestWindow(
        starts.filter(({ key }) => key === name).map(({ at }) => at),
        1000,
      ),
    );
    expect(busiest).toEqual([10, 5, 1]);
  });

  test('a pool sends a cost to a key that fits it, and takes refunds', async () => {
    const limits = { east: 10, west: 100, north: 20 };
    async function call({ key, setCost }) {
      const place = `${key}@${performance.now()}`;
      await sleep(50);
      setCost({ tokens: 1 });
      return place;
    }
    const options = { perKey: (key) => [perSecond(limits[key], 'tokens')] };
    const places = await play(options, call, [90, 8, 101, 15, 90], { cost: (tokens) => ({ tokens }) });
    expect(places).toEqual(['west@0', 'east@0', 'CostError', 'north@0', 'west@50']);
  });

  test('a pool on an HTTP queue holds its calls while all keys are down, and goes on with the one that comes back', async () => {
    const { shared, advanceTo } = await setUp();
    const queue = createHttpQueue({ perKey: () => [perSecond(10)], idempotent: true, shared: shared() });
    const isUp = (key) => performance.now() < 10 || (key === 'west' && performance.now() > 20_000);
    const ask = pool(queue, ['east', 'west'], ({ key }) => new Response(null, { status: isUp(key) ? 200 : 502 }));
    const outcomes = Array.from({ length: 60 }, () => track(ask()));
    await advanceTo(Infinity);
    expect(outcomes.filter(({ value }) => value.ok)).toHaveLength(60);
    expect([queue.stats().retried < 40, Math.max(...outcomes.map(({ at }) => at)) < 30_000]).toEqual([true, true]);
  });

  test("a pool's refused call goes to another key at once, and a freed slot is used at once", async () => {
    async function call({ key }) {
      const place = `${key}@${performance.now()}`;
      await sleep(key === 'east' ? 10 : 100);
      if (key === 'east') throw new RetryAfterError('20s');
      return place;
    }
    const places = await play({ perKey: () => [concurrency(1)], retry: 1 }, call, [0, 1]);
    expect(places).toEqual(['north@10', 'west@0']);
  });
}
