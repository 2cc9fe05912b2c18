import { adaptive, concurrency, createQueue } from '../dist/index.js';
import { seeded } from '../test/support/simulated-servers.js';
import { playSlowingHost } from '../test/support/slowing-host.js';
import { table } from './report.js';

const following = () => createQueue({ limits: [adaptive(concurrency(10), { min: 1, max: 100, slowdown: 2 })] });
const capped = () => createQueue({ concurrency: 100 });
const meanMs = (calls) => `${Math.round(calls.reduce((sum, { ms }) => sum + ms, 0) / calls.length)} ms`;

const columns = ['Pace, against a cap of 100', 'Mean call', 'Mean call at a cap of 100'];
const row = table('`slowdown: 2`, from a cap of 10, for five simulated minutes', 'Host', ...columns);
for (const [name, workers, time] of [
  ['4 workers, calls of 100 ms', 4, () => 100],
  ['30 workers, calls of 50 to 150 ms', 30, (_now, random) => 50 + 100 * random()],
  ['No limit, calls of 0.1 to 2 s', Infinity, (_now, random) => 100 + 1900 * random()],
  ['No limit, eight times as slow after a minute', Infinity, (now) => (now < 60_000 ? 250 : 2000)],
]) {
  const runs = [];
  for (const makeQueue of [following, capped]) {
    const random = seeded(1);
    runs.push(await playSlowingHost(makeQueue, { workers, seconds: 300, workMs: (now) => time(now, random) }));
  }
  row(name, `${Math.round((100 * runs[0].length) / runs[1].length)}%`, ...runs.map(meanMs));
}
