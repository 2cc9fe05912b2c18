import { startChild } from '../test/support/children.js';
import { runFleet } from '../test/support/fleet.js';
import { isMissing, startRedis } from '../test/support/programs.js';
import { busiestWindow } from '../test/support/windows.js';
import { median, percent, table } from './report.js';

if (!isMissing('redis-server')) {
  const { port, stop } = await startRedis();

  const fleetRow = table('Four processes sharing 50 per 500 ms', 'Starts', 'Most in any window', 'Pace');
  const starts = (await runFleet({ port, name: 'fleet', rate: { limit: 50, interval: 500 }, tasks: 250 })).flat();
  const ideal = (starts.length / 50 - 1) * 500;
  fleetRow(starts.length, busiestWindow(starts, 500), percent(ideal / (Math.max(...starts) - Math.min(...starts))));

  const names = ['paceline', 'paceline, one task at a time', 'Bottleneck', 'rate-limiter-flexible'];
  const runs = Object.fromEntries(names.map((name) => [name, []]));
  for (const name of [...names, ...names, ...names]) {
    const { messages, exited } = startChild(new URL('redis-grants.js', import.meta.url), { name, port });
    await exited;
    runs[name].push(messages[0]);
  }
  const row = table(
    'Granted starts on one Redis (medians of 3)',
    'Limiter',
    'Per second',
    'Against Bottleneck',
    "Redis's CPU time for each",
  );
  const medianOf = (name, figure) => median(runs[name].map((run) => run[figure]));
  for (const name of names) {
    const rate = medianOf(name, 'rate');
    row(
      name,
      Math.round(rate).toLocaleString('en'),
      `${(rate / medianOf('Bottleneck', 'rate')).toFixed(1)}x`,
      `${medianOf(name, 'cpu').toFixed(0)} µs`,
    );
  }
  await stop();
}
