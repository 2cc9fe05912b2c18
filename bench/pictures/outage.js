// Draws docs/outage.svg from runs against a simulated server: `npm run draw`.
import { writeFileSync } from 'node:fs';
import { limitFetch } from '../../dist/http.js';
import { playServer } from '../../test/support/simulated-servers.js';

const [CALLS, AT_ONCE, SECONDS] = [1000, 10, 60];
const trouble = { at: 5000, lasts: 30_000, answers: 502 };

/** Ten calls at a time, each with three retries at doubling pauses. */
function withRetries(fetch) {
  const lanes = Array(AT_ONCE).fill(Promise.resolve());
  let calls = 0;
  async function send(url) {
    let response = await fetch(url);
    for (let retry = 0; retry < 3 && !response.ok; retry++) {
      await new Promise((resolve) => setTimeout(resolve, 200 * 2 ** retry));
      response = await fetch(url);
    }
    return response;
  }
  return (url) => {
    const lane = calls++ % AT_ONCE;
    lanes[lane] = lanes[lane].then(() => send(url));
    return lanes[lane];
  };
}

/** The requests that were accepted and that failed in each second, and the calls lost. */
async function play(makeClient) {
  const seconds = Array.from({ length: SECONDS }, () => ({ accepted: 0, failed: 0 }));
  const counting = (fetch) => async (url) => {
    const response = await fetch(url);
    seconds[Math.floor(performance.now() / 1000)][response.ok ? 'accepted' : 'failed']++;
    return response;
  };
  const server = { counts: 'none', says: 'nothing', trouble };
  const { lost } = await playServer((fetch) => makeClient(counting(fetch)), server, { calls: CALLS, work: 150 });
  return { seconds, lost, failed: seconds.reduce((sum, { failed }) => sum + failed, 0) };
}

const runs = [
  ['Three retries with backoff', await play(withRetries)],
  ['paceline', await play((fetch) => limitFetch({ fetch, concurrency: AT_ONCE }))],
];
const x = (second) => 30 + (740 * second) / SECONDS;
const text = (left, y, content, attributes = '') => `<text x="${left}" y="${y}" ${attributes}>${content}</text>`;
const box = (from, to, bottom, height, fill) =>
  `<rect x="${x(from).toFixed(1)}" y="${bottom - height}" width="${(x(to) - x(from)).toFixed(1)}" height="${height}" fill="${fill}"/>`;

const title = `${CALLS} calls, ${AT_ONCE} at a time, through ${trouble.lasts / 1000} s of 502`;
const shapes = [
  text(20, 28, title, 'font-size="16" font-weight="600"'),
  text(
    20,
    48,
    "Each bar is one second's requests: blue were accepted, and red failed. Grey is the outage.",
    'fill="#57606a"',
  ),
];
for (const [index, [name, { seconds, lost, failed }]] of runs.entries()) {
  const base = 180 + 125 * index;
  const result = `<tspan fill="${lost ? '#cf222e' : '#1a7f37'}">${lost} calls lost</tspan>, ${failed} failed requests`;
  shapes.push(
    text(20, base - 96, `${name}: ${result}`, 'font-weight="600"'),
    box(trouble.at / 1000, (trouble.at + trouble.lasts) / 1000, base, 85, '#eaeef2'),
    `<line x1="20" y1="${base}" x2="780" y2="${base}" stroke="#d0d7de"/>`,
  );
  for (const [second, { accepted, failed }] of seconds.entries()) {
    if (accepted) shapes.push(box(second, second + 0.8, base, 1.5 * accepted, '#0969da'));
    if (failed) shapes.push(box(second, second + 0.8, base - 1.5 * accepted, 1.5 * failed, '#cf222e'));
  }
}
for (let second = 0; second <= SECONDS; second += 10)
  shapes.push(text(x(second).toFixed(1), 325, `${second} s`, 'text-anchor="middle" fill="#57606a"'));

const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 340" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>${title}, without and with paceline</title>
<rect width="100%" height="100%" rx="6" fill="#fff"/>
${shapes.join('\n')}
</svg>
`;
writeFileSync(new URL('../../docs/outage.svg', import.meta.url), svg);
