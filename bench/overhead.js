import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { median, table } from './report.js';

const ROUNDS = Number(process.env.ROUNDS ?? 9);
const script = fileURLToPath(new URL('measure.js', import.meta.url));
const of = (contender, workload, count = 100_000) => [contender, workload, `${count}`];
const measure = (args) =>
  Number(execFileSync(process.execPath, ['--expose-gc', script, ...args], { encoding: 'utf8' }));

const peers = (title, workload, peer, target, count) => [
  title,
  of('paceline', workload, count),
  peer,
  of(peer, workload, count),
  target,
];
const scaling = (title, large, small) => [
  title,
  of('paceline', ...large),
  'itself, at the smaller size',
  of('paceline', ...small),
  1.5,
];

const comparisons = [
  peers('100,000 tasks', 'plain', 'fastq', 1),
  peers('100,000 tasks', 'plain', 'p-queue', 0.4),
  [
    'The same, `keepContext: false`',
    of('paceline, keepContext off', 'plain'),
    '@henrygd/queue',
    of('@henrygd/queue', 'plain'),
    1.15,
  ],
  peers('A window that never binds, no cap', 'window', 'p-throttle', 1),
  peers('Over 100 priorities', '100 priorities', 'p-queue', 0.15),
  peers('Abort 10,000, oldest first', 'abort oldest first', 'p-queue', 0.3, 10_000),
  peers('Abort 10,000, newest first', 'abort newest first', 'p-queue', 0.3, 10_000),
  peers('Abort 10,000, oldest first', 'abort oldest first', 'a bare abort listener', undefined, 10_000),
  peers('Heap per waiting task', 'heap', 'fastq', 0.7),
  scaling('1,000,000 tasks against 100,000', ['plain', 1e6], ['plain']),
  scaling('1,000 priorities against 100', ['1,000 priorities'], ['100 priorities']),
  scaling('1,000 keys against 100', ['1,000 keys'], ['100 keys']),
  scaling('100,000 blocked keys against 10', ['100,000 blocked keys'], ['10 blocked keys']),
];

const row = table(
  `Cost per task (medians of ${ROUNDS})`,
  'Workload',
  'paceline',
  'Against',
  'Its cost',
  'Ratio',
  'Target',
);
for (const [title, ours, against, theirs, target] of comparisons) {
  // In turns, so that a noisy moment hits both.
  const rounds = Array.from({ length: ROUNDS }, () => [measure(ours), measure(theirs)]);
  const [own, other] = [0, 1].map((side) => median(rounds.map((round) => round[side])));
  const show = (value) => (ours[1] === 'heap' ? `${Math.round(value)} bytes` : `${value.toFixed(2)} µs`);
  row(
    title,
    show(own),
    against,
    show(other),
    (own / other).toFixed(2),
    target ? `${target}, ${own / other <= target ? 'met' : '**missed**'}` : '',
  );
}
