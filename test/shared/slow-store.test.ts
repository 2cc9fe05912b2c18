import Database from 'libsql';
import { describe, expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { concurrency, createQueue, slidingWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/shared/index.js';
import * as sqlite from '../../src/sqlite/index.js';
import { mapStorage } from '../storage/support.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { busiestWindow } from '../support/windows.js';

useFakeClock();

const MINUTE = 60_000;
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const on = (storage, options = {}, sharing = {}) =>
  createQueue({ ...options, shared: sharedLimits({ storage, name: 'api', ...sharing }) }).on('error', () => {});

/** Its transactions take turns, and each takes `ms()`. */
function lockedStorage(ms) {
  const map = mapStorage();
  let last = Promise.resolve();
  const storage = {
    open: 0,
    transact(keys, change) {
      storage.open++;
      last = last.then(() => sleep(ms())).then(() => map.transact(keys, change));
      return last.finally(() => storage.open--);
    },
  };
  return storage;
}

describe('a slow store costs pace, and never all of it', () => {
  test.each([
    [40, 50, 0.2],
    [150, 50, 0.07],
    [1, 2500, 0.12],
  ])('%d queues at %d ms a transaction', async (count, ms, leastPace) => {
    const [storage, starts] = [lockedStorage(() => ms), []];
    const queues = times(count, () => on(storage, { limits: [slidingWindow({ limit: 50, interval: '1s' })] }));
    for (const queue of queues) times(4000 / count, () => queue.submit(() => starts.push(clock.now)));
    await clock.tickAsync(2 * MINUTE);
    expect(starts.filter((at) => at > MINUTE).length).toBeGreaterThanOrEqual(leastPace * 3000);
    expect(busiestWindow(starts, 1000)).toBeLessThanOrEqual(50);
    for (const queue of queues) queue.clear();
  });

  test('and a far queue gets turns beside a near one that would take them all', async () => {
    const map = mapStorage();
    const far = {
      transact: (...args) =>
        sleep(400)
          .then(() => map.transact(...args))
          .then(() => sleep(400)),
    };
    const queues = [map, far].map((storage) => on(storage, { limits: [slidingWindow({ limit: 10, interval: '1s' })] }));
    for (const queue of queues) times(1000, () => queue.submit(() => {}));
    await clock.tickAsync(MINUTE);
    const [near, distant] = queues.map((queue) => queue.stats().succeeded);
    expect([distant >= 20, near + distant >= 400], `${near} and ${distant}`).toEqual([true, true]);
    for (const queue of queues) queue.clear();
  });

  test('and its slots outlast round trips that are longer than the lease', async () => {
    const storage = lockedStorage(() => 2000);
    let [running, most] = [0, 0];
    async function work() {
      most = Math.max(most, ++running);
      await sleep(40_000);
      running--;
    }
    const queues = times(3, () => on(storage, { limits: [concurrency(2)] }, { lease: '3s' }));
    const done = track(Promise.all(queues.map((queue) => queue.pushAll([work, work]))));
    await clock.tickAsync(10 * MINUTE);
    expect([done.value?.length, most]).toEqual([3, 2]);
  });

  test('also where it blocks the process', async () => {
    const real = new Database(':memory:');
    function exec(sql) {
      if (sql === 'COMMIT') clock.jump(1100);
      return real.exec(sql);
    }
    const shared = sqlite.sharedLimits({ db: { exec, prepare: (sql) => real.prepare(sql) }, name: 'api' });
    expect(await finish(createQueue({ limits: [concurrency(1)], shared }).take())).toBeLessThan(5000);
  });

  test('once it is quick again, an outage is found as soon as before', async () => {
    let ms = 2000;
    const queue = on(lockedStorage(() => ms));
    await finish(queue.take());
    ms = 1;
    for (let count = 0; count < 10; count++) await finish(queue.take());
    const [began, failed] = [clock.now, track(new Promise((resolve) => queue.on('error', resolve)))];
    ms = MINUTE;
    queue.take();
    await clock.tickAsync(5000);
    expect(failed.at - began).toBe(1000);
    queue.clear();
  });
});

describe('a stall', () => {
  test.each(['wait', 'reject'])(
    'leaves few transactions open, and is soon over, with whenDown %s',
    async (whenDown) => {
      const storage = lockedStorage(() => Math.max(20, 30 * MINUTE - clock.now));
      const queue = on(storage, { limits: [slidingWindow({ limit: 1000, interval: '1s' })] }, { whenDown });
      for (let second = 0; second < 30 * 60; second += 5) await clock.tickAsync(5000, track(queue.take()));
      expect(storage.open).toBeLessThanOrEqual(8);
      await clock.tickAsync(1200);
      const after = track(queue.take());
      await clock.tickAsync(500);
      expect([after.error, after.at > 0, queue.size]).toEqual([undefined, true, 0]);
    },
  );

  test('in which requests are lost does not stop the queue for good', async () => {
    const map = mapStorage();
    const transact = (...args) => (clock.now < 20_000 ? new Promise(() => {}) : map.transact(...args));
    expect(await finish(on({ transact }).take())).toBeLessThan(MINUTE);
  });
});

describe('a refund counts once', () => {
  const limits = () => [slidingWindow({ limit: 1000, interval: '7d' })];

  async function remainingAfter(trouble, ms) {
    const map = mapStorage();
    let isTroubled = false;
    const queue = on(
      { transact: (...args) => (isTroubled ? trouble(() => map.transact(...args)) : map.transact(...args)) },
      { limits: limits() },
    );
    await finish(queue.take({ cost: 400 }));
    const setCost = await finish(queue.push((context) => context.setCost, { cost: 500 }));
    isTroubled = true;
    setCost(100);
    await clock.tickAsync(ms);
    isTroubled = false;
    for (let count = 0; count < 3; count++) await clock.tickAsync(3000, queue.take({ cost: 1 }));
    await clock.tickAsync(180 * MINUTE);
    return (await finish(queue.usage()))[0].remaining;
  }

  test.each([45_000, 120 * MINUTE])('though its transaction is applied %d ms late', async (late) => {
    expect(await remainingAfter((apply) => sleep(late).then(apply), 100)).toBe(497);
  });

  test('though its reply is lost, and the queue says no more for hours', async () => {
    expect(await remainingAfter((apply) => apply().then(() => Promise.reject(new Error('lost'))), 120 * MINUTE)).toBe(
      497,
    );
  });
});

test('a wait above maxRetryAfter keeps later processes from the server', async () => {
  const storage = mapStorage();
  let sent = 0;
  async function fetch() {
    sent++;
    return new Response(null, { status: 429, headers: { 'retry-after': '7200' } });
  }
  const outcomes = [];
  for (let run = 0; run < 5; run++) {
    const send = limitFetch({ fetch, shared: sharedLimits({ storage, name: 'api' }) });
    outcomes.push(
      await finish(
        send('http://127.0.0.1/').then(
          ({ status }) => status,
          ({ name }) => name,
        ),
      ),
    );
    await finish(send.queue.close());
  }
  expect([sent, outcomes]).toEqual([1, [429, ...Array(4).fill('UnavailableError')]]);
});
