import { expect, test } from 'vitest';
import { concurrency, createQueue, pool, slidingWindow } from '../../src/index.js';
import { sleep, track } from './fake-clock.js';

const perSecond = (limit, unit = undefined) => slidingWindow({ limit, interval: '1s', unit });
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const timesOf = (outcomes) => outcomes.map(({ at }) => at);

/** What tenants must do wherever their limits are kept. `setUp` is as for `sharedContract`. */
export function tenantContract(setUp) {
  test("a tenant's limits hold across queues, with its key's, and apart from a key of its name", async () => {
    const { shared, advanceTo } = await setUp();
    const options = {
      perKey: () => [perSecond(3)],
      perTenant: async () => ({ limits: [perSecond(2)] }),
      shared: shared(),
    };
    const [one, other] = times(2, () => createQueue(options));
    const first = times(2, () => track(one.take({ tenant: 'a', key: 'a' })));
    await advanceTo(100);
    const later = ['a', 'b', 'b'].map((tenant) => track(other.take({ tenant, key: 'a' })));
    await advanceTo(200);
    const left = [{ key: 'a' }, { tenant: 'a' }, { tenant: 'b' }].map((filter) => track(one.usage(filter)));
    await advanceTo(Infinity);
    expect(timesOf([...first, ...later])).toEqual([0, 0, 1000, 100, 1000]);
    expect(left.map(({ value }) => value[0].remaining)).toEqual([0, 0, 1]);
  });

  test("a tenant's slot and its reset are heard of in another queue", async () => {
    const { shared, advanceTo } = await setUp();
    const perTenant = () => ({ limits: [concurrency(1), slidingWindow({ limit: 2, interval: '1d' })] });
    const sharing = shared();
    const [one, other] = times(2, () => createQueue({ perTenant, shared: sharing }));
    one.submit(() => sleep(500), { tenant: 'a' });
    await advanceTo(10);
    const turns = ['a', 'a', 'b'].map((tenant) => track(other.take({ tenant })));
    await advanceTo(2000);
    one.reset({ tenant: 'a' });
    await advanceTo(Infinity);
    const [second, third, ofOther] = timesOf(turns);
    expect([second >= 500 && second <= 600, third >= 2000 && third < 11_000, ofOther]).toEqual([true, true, 10]);
  });

  test('tenants share a pool by their weights, and the pool its keys by theirs', async () => {
    const { shared, advanceTo } = await setUp();
    const queue = createQueue({
      limits: [perSecond(4000, 'tokens')],
      perTenant: (tenant) => ({ weight: tenant === 'big' ? 3 : 1, limits: [perSecond(1000)] }),
      fairBy: 'tokens',
      shared: shared(),
    });
    const had = { big: 0, small: 0, east: 0, west: 0 };
    function call({ key }, tenant, tokens) {
      had[tenant] += tokens;
      had[key]++;
    }
    const ask = pool(queue, ['east', 'west'], call, {
      tenant: (name) => name,
      cost: (_, tokens) => ({ tokens }),
      weights: { west: 2 },
    });
    times(150, () => [track(ask('big', 500)), track(ask('small', 100))]);
    await advanceTo(9500);
    queue.clear();
    await advanceTo(Infinity);
    expect(had.big + had.small).toBeGreaterThan(35_000);
    expect(Math.abs(had.big / 3 - had.small)).toBeLessThanOrEqual(200);
    expect(Math.abs(had.west / 2 - had.east)).toBeLessThanOrEqual(2);
  });
}
