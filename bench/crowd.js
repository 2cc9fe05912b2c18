import { setTimeout as sleep } from 'node:timers/promises';
import { createQueue, slidingWindow } from '../dist/index.js';
import { sharedLimits } from '../dist/postgres.js';
import { newPool, startPostgres } from '../test/support/postgres.js';
import { startRelay } from '../test/support/relay.js';
import { busiestWindow } from '../test/support/windows.js';
import { percent, table } from './report.js';

const RATE = { limit: 50, interval: 1000 };
const [WARM_UP, MEASURED] = [10_000, 30_000];

const database = await startPostgres();
const relay = await startRelay(database.port, 10);
const row = table(
  'One PostgreSQL name at 50 a second, 10 ms away',
  'Queues',
  'Pace',
  'Most in any window',
  'Queues that started a task',
);
for (const count of [4, 16, 64]) {
  const starts = [];
  const pools = Array.from({ length: count }, () => newPool(relay.port, { max: 1 }));
  const queues = pools.map((client) => {
    const queue = createQueue({ limits: [slidingWindow(RATE)], shared: sharedLimits({ client, name: `${count}` }) });
    for (let task = 0; task < 2500; task++) queue.submit(() => starts.push(performance.now()));
    return queue.on('error', () => {});
  });
  await sleep(WARM_UP);
  const before = starts.length;
  await sleep(MEASURED);
  const pace = (starts.length - before) / ((RATE.limit * MEASURED) / RATE.interval);
  row(
    count,
    percent(pace),
    busiestWindow(starts, RATE.interval),
    queues.filter((queue) => queue.stats().succeeded).length,
  );
  await Promise.all(queues.map((queue) => queue.close({ cancel: true })));
  await Promise.all(pools.map((pool) => pool.end()));
}
relay.stop();
await database.stop();
