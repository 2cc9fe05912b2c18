import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { calendarWindow, createQueue, slidingWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { countFree } from '../support/count-free.js';
import { ratePolicies } from '../support/policy-cases.js';
import { isMissing, startRedis } from '../support/programs.js';
import { busiestWindow } from '../support/windows.js';
import { clients, uniqueName, withTime } from './support.js';

const DAY = 86_400_000;
const NOON = Date.UTC(2031, 4, 10, 12);

describe.skipIf(isMissing('redis-server'))("when Redis's clock", () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  /** Gives a function that makes one more process on a Redis whose time is `timeOf()`. */
  async function fleetAt(timeOf) {
    const [client, name] = [withTime(await clients[0].open(redis.port), timeOf), uniqueName()];
    return (limit) => {
      const queue = createQueue({ limits: [limit], shared: sharedLimits({ client, name }) });
      onTestFinished(() => queue.close({ cancel: true }));
      return queue;
    };
  }

  const daily = [
    ...ratePolicies
      .filter(({ name }) => !name.includes('fraction'))
      .map(({ name, make }) => [name, () => make({ limit: 4, interval: '1d' })]),
    ['calendarWindow', () => calendarWindow({ limit: 4, per: 'day', timeZone: 'America/Los_Angeles' })],
  ];

  test.each(daily)('steps back a year, %s is neither refilled nor frozen', async (name, make) => {
    let time = NOON + 365 * DAY;
    const join = await fleetAt(() => time);
    const counts = [];
    for (const next of [NOON, NOON + 2.1 * DAY, NOON]) {
      const queue = join(make());
      counts.push(await countFree(queue));
      await queue.whenDrained();
      time = next;
    }
    const all = name === 'spacing' ? 1 : 4;
    expect(counts).toEqual([all, 0, all]);
  });

  test('steps back, a hold lasts as long as it had to', async () => {
    let time = NOON + 365 * DAY;
    const join = await fleetAt(() => time);
    const [one, other] = [1, 2].map(() => join(slidingWindow({ limit: 4, interval: '1d' })));
    one.holdFor('1h');
    await one.whenDrained();
    time = NOON;
    expect((await other.take({ maxWait: 0 }).catch((error) => error)).retryAfterMs).toBeCloseTo(3_600_000, -3);
  });

  test("is years from the processes' own, two names of one zone give a month once", async () => {
    const join = await fleetAt(() => NOON);
    const [one, other] = ['Asia/Kolkata', 'asia/calcutta'].map((timeZone) =>
      join(calendarWindow({ limit: 4, per: 'month', timeZone })),
    );
    expect([await countFree(one), await countFree(other)]).toEqual([4, 0]);
    expect(await other.usage()).toMatchObject([{ remaining: 0, resetMs: Date.parse('2031-05-31T18:30Z') - NOON }]);
  });

  test('runs fast, the limit holds by that clock', async () => {
    const timeOf = () => NOON + 1.2 * performance.now();
    const queue = (await fleetAt(timeOf))(slidingWindow({ limit: 10, interval: 300 }));
    const starts = await queue.pushAll(Array(40).fill(timeOf));
    expect(busiestWindow(starts, 300)).toBe(10);
  });
});
