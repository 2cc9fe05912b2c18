import { setTimeout as sleep } from 'node:timers/promises';
import Bottleneck from 'bottleneck';
import DataLoader from 'dataloader';
import { batch, createQueue, slidingWindow } from '../dist/index.js';
import { median, table } from './report.js';

const [ITEMS, EVERY, MAX_SIZE] = [400, 20, 100];

const loader = (window) => (queue, send) => {
  const batchScheduleFn = window && ((dispatch) => setTimeout(dispatch, window));
  const made = new DataLoader(queue.wrap(send), { cache: false, maxBatchSize: MAX_SIZE, batchScheduleFn });
  return (item) => made.load(item);
};

/** Each gives a function of one item. All are in front of the same limit. */
const batchers = {
  paceline: (queue, send) => batch(queue, send, { maxSize: MAX_SIZE }),
  'DataLoader, closing after 50 ms': loader(50),
  "Bottleneck's Batcher, closing after 50 ms": (queue, send) => {
    const batcher = new Bottleneck.Batcher({ maxTime: 50, maxSize: MAX_SIZE });
    batcher.on('batch', async (entries) => {
      await queue.push(() => send(entries));
      for (const resolve of entries) resolve();
    });
    return () => new Promise((resolve) => batcher.add(resolve));
  },
  'DataLoader, closing after 200 ms to match the limit': loader(200),
};

const row = table(
  `${ITEMS} items, one every ${EVERY} ms, under 5 requests a second of 30 ms each`,
  'Batcher',
  'Requests',
  'Median latency',
  'Worst latency',
);
for (const [name, make] of Object.entries(batchers)) {
  const queue = createQueue({ limits: [slidingWindow({ limit: 1, interval: 200 })] });
  const add = make(queue, (items) => sleep(30, items));
  const latencies = [];
  for (let item = 0; item < ITEMS; item++) {
    const began = performance.now();
    latencies.push(add(item).then(() => Math.round(performance.now() - began)));
    await sleep(EVERY);
  }
  const all = await Promise.all(latencies);
  row(name, queue.stats().succeeded, `${median(all)} ms`, `${Math.max(...all)} ms`);
}
