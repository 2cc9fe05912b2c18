import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { median, table } from './report.js';

const ROUNDS = Number(process.env.ROUNDS ?? 7);
const script = fileURLToPath(new URL('measure.js', import.meta.url));
const measure = (args) =>
  Number(execFileSync(process.execPath, ['--expose-gc', script, ...args.map(String)], { encoding: 'utf8' }));

/** Fewer passes where one takes seconds. */
const of = (contender, workload, count = 100_000, passes = count > 100_000 ? 3 : 7) => [
  contender,
  workload,
  count,
  passes,
];
const peers = (title, peer, ...workload) => [title, of('paceline', ...workload), peer, of(peer, ...workload)];
const limiter = (title, peer, ...workload) => [
  `\`createLimiter\`: ${title}`,
  of('createLimiter', ...workload),
  peer,
  of(peer, ...workload),
];
const scaling = (title, large, small) => [
  title,
  of('paceline', ...large),
  'itself, at the smaller size',
  of('paceline', ...small),
];

const comparisons = [
  peers('100,000 at once', 'fastq', 'plain'),
  peers('100,000 at once', 'p-queue', 'plain'),
  [
    'The same, `keepContext: false`',
    of('paceline, keepContext off', 'plain'),
    '@henrygd/queue',
    of('@henrygd/queue', 'plain'),
  ],
  peers('Steady, 100 callers', 'fastq', 'steady', 1e6),
  peers('A window that never binds, at once', 'p-throttle', 'window'),
  peers('The same, steady, 10 callers', 'p-throttle', 'steady window', 1e6),
  peers('Over 100 priorities', 'p-queue', '100 priorities', 100_000, 1),
  peers('Abort 10,000, oldest first', 'p-queue', 'abort oldest first', 10_000),
  peers('Abort 10,000, newest first', 'p-queue', 'abort newest first', 10_000),
  peers('Heap per waiting task', 'fastq', 'heap', 100_000, 1),
  limiter('100,000 at once', 'fastq', 'plain'),
  limiter('100,000 at once', 'p-limit', 'plain'),
  limiter('steady, 100 callers', 'fastq', 'steady', 1e6),
  limiter('a window that never binds, at once', 'p-throttle', 'window'),
  limiter('the same, steady', 'p-throttle', 'steady window', 1e6),
  scaling('1,000,000 tasks against 100,000', ['plain', 1e6], ['plain']),
  scaling('1,000 priorities against 100', ['1,000 priorities'], ['100 priorities']),
  scaling('1,000 keys against 100', ['1,000 keys'], ['100 keys']),
  scaling('100,000 tenants against 1,000', ['100,000 tenants', 200_000], ['1,000 tenants', 200_000]),
  scaling(
    'The same, with tenants that wait for one key',
    ['100,000 tenants at one key', 200_000],
    ['1,000 tenants at one key', 200_000],
  ),
  scaling('A pool of 20 keys against 2', ['a pool of 20', 5000], ['a pool of 2', 5000]),
  scaling('A pool of 200 keys against 20', ['a pool of 200', 5000], ['a pool of 20', 5000]),
  scaling('A pool of 20 keys, 50,000 calls against 5,000', ['a pool of 20', 50_000, 1], ['a pool of 20', 5000]),
  scaling('100,000 blocked keys against 10', ['100,000 blocked keys'], ['10 blocked keys']),
];

const row = table(
  `Overhead per task (medians of ${ROUNDS} processes)`,
  'Workload',
  'paceline',
  'Against',
  'Its overhead',
  'Ratio',
);
for (const [title, ours, against, theirs] of comparisons.filter(([title]) => title.match(process.env.ROWS ?? ''))) {
  // In turns, so that a noisy moment hits both.
  const rounds = Array.from({ length: ROUNDS }, () => [measure(ours), measure(theirs)]);
  const [own, other] = [0, 1].map((side) => median(rounds.map((round) => round[side])));
  const show = (value) => (ours[1] === 'heap' ? `${Math.round(value)} bytes` : `${value.toFixed(2)} µs`);
  row(title, show(own), against, show(other), (own / other).toFixed(2));
}
