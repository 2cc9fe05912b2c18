import { DefaultRateLimiter } from '@smithy/util-retry';
import ky from 'ky';
import pLimit from 'p-limit';
import { limitFetch } from '../dist/http.js';
import { slidingWindow, weightedWindow, wrap } from '../dist/index.js';
import { boundsOf, playThrice, randomServer } from '../test/support/random-servers.js';
import { playServer } from '../test/support/simulated-servers.js';
import { percent, table } from './report.js';

const KINDS = ['fixed', 'aligned', 'log', 'weighted', 'bucket'];
const RATES = [
  { limit: 20, interval: 1000 },
  { limit: 50, interval: 10_000 },
  { limit: 60, interval: 60_000 },
];
const SMALL_BUCKETS = { kinds: ['bucket'], rates: RATES.map((rate) => ({ ...rate, burst: 3 })) };
const NO_RATE = { kinds: ['none'], rates: [{}] };
const SEEDS = [1, 2, 3];

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const learning = (fetch) => limitFetch({ fetch });
const told = (policy) => (fetch, rate) => wrap(fetch, { limits: [policy(rate)], maxTransit: '1s' });

/** With more retries than its default of 2, at which it loses most calls. */
function kyUnderPLimit(fetch) {
  const limit = pLimit(10);
  return (url) => limit(() => ky(url, { fetch, retry: { limit: 10 }, timeout: false }));
}

/** The AWS SDK's adaptive mode, with its own backoff and as many retries as ky. */
function awsUnderPLimit(fetch) {
  const limit = pLimit(10);
  const limiter = new DefaultRateLimiter();
  return (url) =>
    limit(async () => {
      for (let retry = 0; ; retry++) {
        await limiter.getSendToken();
        const response = await fetch(url);
        limiter.updateClientSendingRate(response.ok ? {} : { errorType: 'THROTTLING' });
        if (response.ok || retry === 10) return response;
        const stated = 1000 * Number(response.headers.get('retry-after'));
        await sleep(Math.max(stated, Math.min(20_000, Math.random() * 500 * 2 ** retry)));
      }
    });
}
// A real timer takes at least a ms. On the fake clock, a shorter wait would never end.
DefaultRateLimiter.setTimeoutFn = (wake, ms) => setTimeout(wake, Math.max(1, ms));

/** The means over the seeds, as a range over the kinds of server and the rates. */
async function measure(client, says, { kinds = KINDS, rates = RATES, traits, ...options } = {}) {
  const means = [];
  for (const counts of kinds) {
    for (const rate of rates) {
      const runs = [];
      const makeClient = (fetch) => client(fetch, rate);
      for (const seed of SEEDS)
        runs.push(await playServer(makeClient, { ...rate, ...traits, counts, says }, { ...options, seed }));
      means.push((figure) => runs.reduce((sum, run) => sum + run[figure], 0) / runs.length);
    }
  }
  const range = (figure, scale = 1) => {
    const values = means.map((mean) => Math.round(scale * mean(figure)));
    return [...new Set([Math.min(...values), Math.max(...values)])].join(' to ');
  };
  return [range('refusals'), `${range('pace', 100)}%`, range('lost')];
}

const toldRow = table('Simulated servers, with the limit given', 'Policy', 'Refusals per 100', 'Pace', 'Lost');
for (const policy of [weightedWindow, slidingWindow])
  toldRow(`\`${policy.name}\``, ...(await measure(told(policy), 'nothing')));

const lengthRow = table(
  'Jobs at 100 a minute, to an exact sliding window',
  'Calls',
  '`weightedWindow`',
  '`slidingWindow`',
);
for (const calls of [100, 200, 600, 3000]) {
  const rate = { limit: 100, interval: 60_000 };
  const seconds = [];
  for (const policy of [weightedWindow, slidingWindow]) {
    const { ms } = await playServer(
      (fetch) => told(policy)(fetch, rate),
      { ...rate, counts: 'log', says: 'nothing' },
      { calls },
    );
    seconds.push(`${Math.round(ms / 1000)} s`);
  }
  lengthRow(calls, ...seconds);
}

const row = table(
  'Simulated servers, with no limit given',
  'The server says',
  ...['paceline', 'ky', 'AWS'].flatMap((name) => ['refusals', 'pace', 'lost'].map((figure) => `${name}: ${figure}`)),
);
for (const [title, says, options] of [
  ['Nothing', 'nothing'],
  ['`Retry-After`', 'retry-after'],
  ['What remains, and a reset', 'ietf'],
  ['The same, from a bucket of 3', 'ietf', SMALL_BUCKETS],
  ['A bucket, as OpenAI does', 'openai', { kinds: ['bucket'] }],
  ['`Retry-After`, at 100 a second', 'retry-after', { rates: [{ limit: 100, interval: 1000 }] }],
  ['Nothing, in a job of 80 calls', 'nothing', { calls: 80, rates: [{ limit: 20, interval: 60_000 }] }],
  ['Nothing, in a job of 6,000 calls', 'nothing', { calls: 6000, rates: [RATES[1]] }],
  ['Nothing, and takes 5 at once', 'nothing', { ...NO_RATE, traits: { atOnce: 5 }, work: [200, 2000] }],
  ['Nothing, and refuses 10% by chance', 'nothing', { ...NO_RATE, traits: { chance: 0.1 }, every: 100, work: 500 }],
  ['Nothing, to four clients', 'nothing', { clients: 4 }],
  ['What remains, to four clients', 'ietf', { clients: 4 }],
]) {
  const cells = [];
  for (const client of [learning, kyUnderPLimit, awsUnderPLimit]) cells.push(...(await measure(client, says, options)));
  row(title, ...cells);
}

const DRAWN = 200;
const drawn = [];
for (let seed = 1; seed <= DRAWN; seed++) {
  const { server, job } = randomServer(seed);
  const most = await boundsOf(server, job);
  const { lost, ms, refusals } = await playThrice(learning, server, job);
  drawn.push({ isSilent: server.says === 'nothing', lost, time: ms / most.ms, refusals: refusals / most.refusals });
}
const drawnRow = table(
  `${DRAWN} servers drawn at random, against the bounds from a retry loop`,
  'Servers',
  'Within both bounds',
  'Calls lost',
  'Worst time',
  'Worst refusals',
);
for (const isSilent of [true, false]) {
  const runs = drawn.filter((run) => run.isSilent === isSilent);
  drawnRow(
    `${runs.length} that ${isSilent ? 'say nothing' : 'state waits or quotas'}`,
    percent(runs.filter(({ time, refusals }) => time <= 1 && refusals <= 1).length / runs.length),
    runs.reduce((sum, { lost }) => sum + lost, 0),
    ...['time', 'refusals'].map((name) => `${Math.max(...runs.map((run) => run[name])).toFixed(1)} times the bound`),
  );
}

const freeRow = table('A simulated server with no limit', 'Calls', 'All have arrived after');
for (const [calls, work] of [
  [1000, 50],
  [200, 20_000],
]) {
  const { ms } = await playServer(learning, { counts: 'none', says: 'nothing' }, { calls, work });
  freeRow(`${calls} of ${work} ms`, `${ms} ms`);
}
