import ky from 'ky';
import pLimit from 'p-limit';
import { limitFetch } from '../dist/http.js';
import { slidingWindow, weightedWindow, wrap } from '../dist/index.js';
import { playServer } from '../test/support/simulated-servers.js';
import { table } from './report.js';

const KINDS = ['fixed', 'aligned', 'log', 'weighted', 'bucket'];
const RATES = [
  { limit: 20, interval: 1000 },
  { limit: 50, interval: 10_000 },
  { limit: 60, interval: 60_000 },
];
const SMALL_BUCKETS = { kinds: ['bucket'], rates: RATES.map((rate) => ({ ...rate, burst: 3 })) };
const SEEDS = [1, 2, 3];

const learning = (fetch) => limitFetch({ fetch });
const told = (policy) => (fetch, rate) => wrap(fetch, { limits: [policy(rate)], maxTransit: '1s' });

/** With more retries than its default of 2, at which it loses most calls. */
function kyUnderPLimit(fetch) {
  const limit = pLimit(10);
  return (url) => limit(() => ky(url, { fetch, retry: { limit: 10 }, timeout: false }));
}

/** The means over the seeds, as a range over the kinds of server and the rates. */
async function measure(client, says, { kinds = KINDS, rates = RATES, ...options } = {}) {
  const means = [];
  for (const counts of kinds) {
    for (const rate of rates) {
      const runs = [];
      const makeClient = (fetch) => client(fetch, rate);
      for (const seed of SEEDS)
        runs.push(await playServer(makeClient, { ...rate, counts, says }, { ...options, seed }));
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

const columns = ['Refusals per 100', 'Pace', 'Lost'];
const row = table(
  'Simulated servers, with no limit given',
  'The server says',
  ...columns,
  ...columns.map((name) => `ky: ${name.toLowerCase()}`),
);
for (const [title, says, options] of [
  ['Nothing', 'nothing'],
  ['`Retry-After`', 'retry-after'],
  ['What remains', 'remaining'],
  ['What remains, and an epoch reset', 'epoch'],
  ['What remains, and a relative reset', 'ietf'],
  ['A bucket, as OpenAI does', 'openai', { kinds: ['bucket'] }],
  ['`Retry-After`, at 100 a second', 'retry-after', { rates: [{ limit: 100, interval: 1000 }] }],
  ['Nothing, and a call takes a second', 'nothing', { work: 1000 }],
  ['Nothing, from a bucket of 3', 'nothing', SMALL_BUCKETS],
  ['`Retry-After`, from a bucket of 3', 'retry-after', SMALL_BUCKETS],
  ['Nothing, to four clients', 'nothing', { clients: 4 }],
  ['`Retry-After`, to four clients', 'retry-after', { clients: 4 }],
  ['A relative reset, to four clients', 'ietf', { clients: 4 }],
]) {
  row(title, ...(await measure(learning, says, options)), ...(await measure(kyUnderPLimit, says, options)));
}

const freeRow = table('A simulated server with no limit', 'Calls', 'All have arrived after');
for (const [calls, work] of [
  [1000, 50],
  [200, 20_000],
]) {
  const { ms } = await playServer(learning, { counts: 'none', says: 'nothing' }, { calls, work });
  freeRow(`${calls} of ${work} ms`, `${ms} ms`);
}
