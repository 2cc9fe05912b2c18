// Draws docs/arrivals.svg from real runs against express-rate-limit on loopback: `npm run draw`.
import { writeFileSync } from 'node:fs';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { createHttpQueue } from '../../dist/http.js';
import { createQueue, slidingWindow, weightedWindow } from '../../dist/index.js';
import { callMany, jitteryFetch, serve } from '../../test/support/http-servers.js';

const rate = { limit: 10, interval: 250 };
const CALLS = 60;
const rows = [
  ['A limiter that counts calls as they leave', () => createQueue({ limits: [slidingWindow(rate)] })],
  ['paceline', () => createHttpQueue({ limits: [weightedWindow(rate)], retry: 0 })],
];

/** When each call arrived, and whether it was refused. */
async function arrivalsUnder(makeQueue) {
  const arrivals = [];
  const note = (_request, response, next) => {
    const at = performance.now();
    response.on('finish', () => arrivals.push({ at, isRefused: response.statusCode === 429 }));
    next();
  };
  const { url, stop } = await serve(
    express()
      .get('/health', (_request, response) => response.end())
      .use(
        note,
        rateLimit({ limit: rate.limit, windowMs: rate.interval, legacyHeaders: false }),
        (_request, response) => response.end(),
      ),
  );
  await callMany(fetch, `${url}/health`, 2 * rate.limit);
  await callMany(makeQueue().wrap(jitteryFetch()), url, CALLS);
  stop();
  const first = Math.min(...arrivals.map(({ at }) => at));
  return arrivals.map(({ at, isRefused }) => ({ at: at - first, isRefused })).sort((a, b) => a.at - b.at);
}

const runs = [];
for (const [, makeQueue] of rows) runs.push(await arrivalsUnder(makeQueue));
const span = Math.ceil(Math.max(...runs.flat().map(({ at }) => at)) / rate.interval) * rate.interval;
const x = (ms) => (30 + (740 * ms) / span).toFixed(1);
const text = (left, y, content, attributes = '') => `<text x="${left}" y="${y}" ${attributes}>${content}</text>`;

const shapes = [
  text(
    20,
    28,
    `${CALLS} calls arrive at a server that allows ${rate.limit} per ${rate.interval} ms`,
    'font-size="16" font-weight="600"',
  ),
  text(20, 48, 'Each is 0-40 ms on its way. A dot is an accepted call, and a cross a 429.', 'fill="#57606a"'),
];
for (const [index, arrivals] of runs.entries()) {
  const base = 200 + 140 * index;
  const refused = arrivals.filter(({ isRefused }) => isRefused).length;
  shapes.push(
    text(
      20,
      base - 116,
      `${rows[index][0]}: <tspan fill="${refused ? '#cf222e' : '#1a7f37'}">${refused} refused</tspan>`,
      'font-weight="600"',
    ),
    `<line x1="20" y1="${base}" x2="780" y2="${base}" stroke="#d0d7de"/>`,
  );
  // Marks that would overlap are stacked.
  const lastAtLevel = [];
  for (const { at, isRefused } of arrivals) {
    const free = lastAtLevel.findIndex((last) => x(at) - last > 18);
    const level = free < 0 ? lastAtLevel.length : free;
    lastAtLevel[level] = x(at);
    const y = base - 8 - 10 * level;
    shapes.push(
      isRefused
        ? `<path d="M${x(at)} ${y}m-4 -4l8 8m0 -8l-8 8" stroke="#cf222e" stroke-width="2.5"/>`
        : `<circle cx="${x(at)}" cy="${y}" r="4" fill="#0969da"/>`,
    );
  }
}
for (let ms = 0; ms <= span; ms += rate.interval)
  shapes.push(text(x(ms), 360, `${ms / 1000} s`, 'text-anchor="middle" fill="#57606a"'));

const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 375" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Calls arriving at a rate-limited server, without and with paceline</title>
<rect width="100%" height="100%" rx="6" fill="#fff"/>
${shapes.join('\n')}
</svg>
`;
writeFileSync(new URL('../../docs/arrivals.svg', import.meta.url), svg);
