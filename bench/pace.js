import { createQueue, slidingWindow } from '../dist/index.js';
import { startChild } from '../test/support/children.js';
import { busiestWindow } from '../test/support/windows.js';
import { median, percent, table } from './report.js';

const RUNS = 5;

const jitterRow = table(
  `200 calls at 20 per 500 ms, 0-40 ms on their way (${RUNS} runs)`,
  'Limiter',
  'Refusals, fewest to most',
  'Median pace',
);
for (const name of [
  'paceline',
  "paceline's createLimiter",
  'paceline without maxTransit',
  'p-queue, strict',
  'p-throttle, strict',
  'Bottleneck, minTime',
  'limiter',
]) {
  const runs = [];
  while (runs.length < RUNS) {
    const { messages, exited } = startChild(new URL('jitter.js', import.meta.url), name);
    await exited;
    runs.push(messages[0]);
  }
  const refusals = runs.map((run) => run.refusals);
  jitterRow(name, `${Math.min(...refusals)} to ${Math.max(...refusals)}`, percent(median(runs.map((run) => run.pace))));
}

const bindingRow = table(
  'A binding limit of 10,000 a second, on real timers',
  'Tasks',
  'Allowance used',
  'Most starts in any second',
);
const queue = createQueue({ limits: [slidingWindow({ limit: 10_000, interval: '1s' })], paused: true });
const started = queue.pushAll(Array(60_000).fill(() => performance.now()));
queue.resume();
const starts = await started;
// Each start against the one that it had to wait for.
const cycles = starts.slice(10_000).map((start, index) => start - starts[index]);
bindingRow(
  '60,000',
  percent((1000 * cycles.length) / cycles.reduce((sum, cycle) => sum + cycle)),
  busiestWindow(starts, 1000),
);
