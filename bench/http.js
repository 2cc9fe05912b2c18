import { limitFetch, parseRateLimit } from '../dist/http.js';
import { tokenBucket, weightedWindow } from '../dist/index.js';
import { callMany, jitteryFetch, reportingServers, startSlowServer } from '../test/support/http-servers.js';
import { isMissing, startHaproxy, startNginx, startNginxCap } from '../test/support/programs.js';
import { hasFlaskLimiter, hasTraefik, startFlask, startFlexible, startNest, startTraefik } from './limiters.js';
import { median, percent, table } from './report.js';

const row = table(
  'limitFetch: 200 calls at 20 a second, 0-40 ms on their way',
  'Server',
  'Succeeded',
  'Refusals',
  'Refused in the second half',
  'Pace',
);

/** `ideal` is the ms in which the server could have taken the calls. */
async function measure(name, server, ideal, options) {
  const fetch = jitteryFetch();
  const began = performance.now();
  const statuses = await callMany(limitFetch({ ...options, fetch }), server.url ?? `http://127.0.0.1:${server.port}`);
  const elapsed = performance.now() - began;
  await server.stop();
  const refused = (answers) => answers.filter(({ ok }) => !ok).length;
  const secondHalf = fetch.answers.filter(({ at }) => at > began + elapsed / 2);
  row(
    name,
    statuses.filter((status) => status === 200).length,
    refused(fetch.answers),
    percent(refused(secondHalf) / secondHalf.length),
    percent(ideal / elapsed),
  );
}

for (const [name, start] of Object.entries(reportingServers)) await measure(name, await start(), 9000);
if (!isMissing('nginx')) {
  const limits = [tokenBucket({ limit: 20, interval: '1s', burst: 10 })];
  await measure('nginx, burst 10, limit given', await startNginx(10), 9450, { limits });
  await measure('nginx, burst 10', await startNginx(10), 9450);
  await measure('nginx, no burst', await startNginx(0), 9950);
  const behind = await startSlowServer(250);
  await measure('nginx, `limit_conn` of 5, calls of 250 ms', await startNginxCap(5, behind.url), 10_000);
  behind.stop();
}
const told = () => ({ limits: [weightedWindow({ limit: 20, interval: '1s' })] });
if (!isMissing('haproxy')) {
  await measure('HAProxy, limit given', await startHaproxy(), 9000, told());
  await measure('HAProxy', await startHaproxy(), 9000);
}
if (hasTraefik()) {
  const behind = await startSlowServer(50);
  await measure('Traefik, burst 4', await startTraefik(4, behind.url), 9800);
  behind.stop();
}
if (hasFlaskLimiter()) {
  await measure('Flask-Limiter, moving window', await startFlask('moving-window', true), 9000);
  await measure('Flask-Limiter, fixed window, no headers', await startFlask('fixed-window', false), 9000);
  const elastic = (headers) => startFlask('fixed-window-elastic-expiry', headers);
  await measure('Flask-Limiter, elastic window', await elastic(true), 9000);
  await measure('Flask-Limiter, elastic window, no headers', await elastic(false), 9000);
  await measure('The same, limit given', await elastic(false), 9000, told());
}
await measure('@nestjs/throttler', await startNest(), 9000);
await measure('rate-limiter-flexible, which blocks for 5 s', await startFlexible(5), 9000);

const parseRow = table('parseRateLimit on long headers', 'Header', 'Time for ten times the length');
const hostile = {
  'ratelimit: many items': (n) => ({ ratelimit: Array.from({ length: n }, (_, index) => `"q${index}";r=1`).join() }),
  'ratelimit: an open string': (n) => ({ ratelimit: `"${'a'.repeat(10 * n)}` }),
  'retry-after: many dates': (n) => ({ 'retry-after': 'Mon, 02 Mar 2026 12:02:00 GMT, '.repeat(n) }),
  'x-ratelimit-reset: digits': (n) => ({ 'x-ratelimit-reset': `${'1'.repeat(100 * n)}x` }),
};
for (const [name, headersOf] of Object.entries(hostile)) {
  const [short, long] = [1000, 10_000].map(headersOf).map((headers) => {
    const timeOnce = () => {
      const began = performance.now();
      parseRateLimit({ headers });
      return performance.now() - began;
    };
    return median(Array.from({ length: 21 }, timeOnce));
  });
  parseRow(name, `${(long / short).toFixed(1)}x`);
}
