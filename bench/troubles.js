import { ConsecutiveBreaker, circuitBreaker, ExponentialBackoff, handleAll, retry, wrap } from 'cockatiel';
import ky from 'ky';
import pLimit from 'p-limit';
import { limitFetch } from '../dist/http.js';
import { installTimers } from '../test/support/fakes.js';
import { median, table } from './report.js';

const [CALLS, AT_ONCE, WORK] = [1000, 10, 100];
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function underPLimit(send) {
  const limit = pLimit(AT_ONCE);
  return (url) => limit(() => send(url));
}

/** The peers have their usual backoff, and three retries as paceline has. */
const CLIENTS = {
  paceline: (fetch) => limitFetch({ fetch, concurrency: AT_ONCE }),
  ky: (fetch) => underPLimit((url) => ky(url, { fetch, retry: 3, timeout: false })),
  cockatiel(fetch) {
    const policy = wrap(
      retry(handleAll, { maxAttempts: 3, backoff: new ExponentialBackoff() }),
      circuitBreaker(handleAll, { halfOpenAfter: 10_000, breaker: new ConsecutiveBreaker(5) }),
    );
    const send = (url) => fetch(url).then((response) => (response.ok ? response : Promise.reject(response)));
    return underPLimit((url) => policy.execute(() => send(url)));
  },
};

const outage = (now) => now >= 3000 && now < 33_000;
const badItems = (id) => id % 100 === 50 || (id >= 700 && id < 705);
const never = () => false;

async function play(makeClient, isDown, isBad) {
  const clock = installTimers();
  let failed = 0;
  const send = makeClient(async (input) => {
    const fails = isDown(clock.now) || isBad(Number((input.url ?? input).split('/').at(-1)));
    failed += Number(fails);
    await sleep(fails ? 20 : WORK);
    return new Response(null, { status: fails ? 502 : 200 });
  });
  let [lost, ms, open] = [0, 0, CALLS];
  for (let id = 0; id < CALLS; id++) {
    send(`http://127.0.0.1/items/${id}`)
      .catch(() => ({}))
      .then(({ ok }) => {
        open--;
        if (isBad(id)) return;
        lost += Number(!ok);
        ms = clock.now;
      });
  }
  while (open > 0) await clock.nextAsync();
  clock.uninstall();
  return { lost, failed, ms };
}

const row = table(
  `${CALLS} calls of ${WORK} ms, ${AT_ONCE} at a time (medians of 5)`,
  'Trouble',
  'Client',
  'Good calls lost',
  'Failed requests',
  'Good calls have ended after',
);
for (const [trouble, isDown, isBad] of [
  ['30 s of 502', outage, never],
  ['15 bad items', never, badItems],
  ['Both', outage, badItems],
]) {
  for (const [name, makeClient] of Object.entries(CLIENTS)) {
    const runs = [];
    while (runs.length < 5) runs.push(await play(makeClient, isDown, isBad));
    const [lost, failed, ms] = ['lost', 'failed', 'ms'].map((figure) => median(runs.map((run) => run[figure])));
    row(trouble, name, lost, failed, `${(ms / 1000).toFixed(1)} s`);
  }
}
