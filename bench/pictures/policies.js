// Draws docs/policies.svg from real runs on a fake clock: `npm run draw`.
import { writeFileSync } from 'node:fs';
import FakeTimers from '@sinonjs/fake-timers';
import {
  concurrency,
  createQueue,
  fixedWindow,
  slidingWindow,
  spacing,
  tokenBucket,
  weightedWindow,
} from '../../dist/index.js';

const PUSHES = [0, ...Array(11).fill(750)];
const RUN_TIME = 400;
const rate = { limit: 4, interval: 1000 };
const rows = [
  ['weightedWindow', '4 per second', () => weightedWindow(rate)],
  ['slidingWindow', '4 per second', () => slidingWindow(rate)],
  ['fixedWindow', '4 per second', () => fixedWindow(rate)],
  ['tokenBucket', '4 per second', () => tokenBucket(rate)],
  ['spacing', '4 per second', () => spacing(rate)],
  ['concurrency', '4 at once', () => concurrency(4)],
];

async function startsUnder(makePolicy) {
  const clock = FakeTimers.install({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  const queue = createQueue({ limits: [makePolicy()] });
  const starts = [];
  queue.on('start', () => starts.push(performance.now()));
  for (const at of PUSHES) setTimeout(() => queue.submit(() => new Promise((end) => setTimeout(end, RUN_TIME))), at);
  await clock.runAllAsync();
  clock.uninstall();
  return starts;
}

const x = (ms) => 170 + ms * 0.17;
const top = 56;
const rowHeight = 58;
const bottom = top + rows.length * rowHeight;
const text = (left, y, content, attributes = '') => `<text x="${left}" y="${y}" ${attributes}>${content}</text>`;
const line = (x1, y1, x2, y2) => `<line x1="${x1}" y1="${y1}" x2="${x2}" y2="${y2}" stroke="#d0d7de"/>`;

const shapes = [
  text(20, 28, 'When the same 12 tasks start', 'font-size="16" font-weight="600"'),
  text(
    20,
    46,
    `One is pushed at 0 s and eleven at 0.75 s. Each runs for ${RUN_TIME / 1000} s. A dot is one start.`,
    'fill="#57606a"',
  ),
];
for (let ms = 0; ms <= 3500; ms += 500) {
  shapes.push(
    line(x(ms), top + 4, x(ms), bottom),
    text(x(ms), bottom + 18, `${ms / 1000} s`, 'text-anchor="middle" fill="#57606a"'),
  );
}
for (const [index, [name, rule, makePolicy]] of rows.entries()) {
  const base = top + (index + 1) * rowHeight;
  shapes.push(
    line(20, base, x(3500), base),
    text(20, base - 26, name, 'font-weight="600"'),
    text(20, base - 10, rule, 'fill="#57606a"'),
  );
  const starts = await startsUnder(makePolicy);
  for (const [n, at] of starts.entries()) {
    shapes.push(`<circle cx="${x(at)}" cy="${base - 8 - 11 * (n - starts.indexOf(at))}" r="5" fill="#0969da"/>`);
  }
}

const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 ${bottom + 32}" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>When the same tasks start under each policy</title>
<rect width="100%" height="100%" rx="6" fill="#fff"/>
${shapes.join('\n')}
</svg>
`;
writeFileSync(new URL('../../docs/policies.svg', import.meta.url), svg);
