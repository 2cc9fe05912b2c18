import { describe, expect, test } from 'vitest';
import { adaptive, createQueue, RetryAfterError, weightedWindow } from '../../src/index.js';
import { clock, finish, recorder, useFakeClock } from '../support/fake-clock.js';
import { ratePolicies } from '../support/policy-cases.js';

useFakeClock();

describe('weightedWindow', () => {
  test('allows a burst from idle, and then spreads calls out as that burst fades', async () => {
    const queue = createQueue({ limits: [weightedWindow({ limit: 4, interval: 1000 })] });
    const { starts, tasks } = recorder();
    await finish(queue.pushAll(tasks(8)));
    expect(starts).toEqual([0, 0, 0, 0, 1001, 1251, 1501, 1751]);
  });

  test('lets one call through in each interval at a limit of 1', async () => {
    const { starts, tasks } = recorder();
    await finish(createQueue({ limits: [weightedWindow({ limit: 1, interval: 1000 })] }).pushAll(tasks(3)));
    expect(starts).toEqual([0, 1001, 2002]);
  });

  test('keeps its rule and its pace where it merges entries', async () => {
    const rate = { limit: 200, interval: 60_000 };
    const { starts, tasks } = recorder();
    await finish(createQueue({ limits: [weightedWindow(rate)] }).pushAll(tasks(700)));
    const { holds } = ratePolicies.find(({ name }) => name === 'weightedWindow');
    const charges = starts.slice(200).map((at) => ({ at, amount: 1 }));
    expect(holds(charges, rate)).toBe(true);
    expect(starts.at(-1)).toBeLessThan(3.5 * 60_000 * 1.02);
  });

  test('follows refunds, updates and adaptive', async () => {
    const policy = adaptive(weightedWindow({ limit: 100, interval: '1m', unit: 'tokens' }), { min: 10, max: 100 });
    const queue = createQueue({ limits: [policy] });
    const setCost = await queue.push((context) => context.setCost, { cost: { tokens: 80 } });
    await clock.tickAsync(70_000);
    const left = [policy.remaining()];
    setCost({ tokens: 30 });
    left.push(policy.remaining());
    await queue.push(() => Promise.reject(new RetryAfterError(0))).catch(() => {});
    expect([...left, policy.remaining()]).toEqual([34, 75, 25]);
  });
});
