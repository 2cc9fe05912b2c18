import { expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { installTimers } from '../support/fakes.js';
import { seeded } from '../support/simulated-servers.js';

const MINUTE = 60_000;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const tokensOf = (request) => Number(new URL(request.url ?? request).searchParams.get('tokens'));

/**
 * Calls of 100 to 3,000 tokens, to a bucket that reports itself as OpenAI's does. `others` is how many times its rate
 * other programs ask for. Gives the refusals per 100 calls, and the time as a multiple of what the tokens take to refill.
 */
async function play(options, { limit, calls, work = 2000, others = 0, costOf, startOf }) {
  const clock = installTimers();
  const random = seeded(3);
  const draw = () => 100 + Math.floor(random() * 2900);
  const rate = limit / MINUTE;
  let [level, filledAt, refusals, ended] = [limit, 0, 0, 0];
  function take(tokens) {
    [level, filledAt] = [Math.min(limit, level + (clock.now - filledAt) * rate), clock.now];
    const fits = level >= tokens;
    if (fits) level -= tokens;
    return fits;
  }
  async function fetch(request) {
    await sleep(10 + random() * 30);
    const fits = take(tokensOf(request));
    const headers = {
      'x-ratelimit-limit-tokens': limit,
      'x-ratelimit-remaining-tokens': Math.floor(level),
      'x-ratelimit-reset-tokens': `${Math.ceil((limit - level) / rate)}ms`,
    };
    if (!fits) refusals++;
    await sleep(fits ? work * (0.5 + random()) : 20);
    return new Response(null, { status: fits ? 200 : 429, headers });
  }
  async function compete() {
    for (level = 0; ended < calls; take(draw())) await sleep((random() * 3100) / rate / others);
  }

  try {
    if (others > 0) compete();
    const limited = limitFetch({ fetch, ...options });
    const costs = Array.from({ length: calls }, (_, call) => costOf?.(call) ?? draw());
    const responses = costs.map(async (tokens, call) => {
      await sleep(startOf?.(call) ?? 0);
      return limited(`http://127.0.0.1/chat?tokens=${tokens}`).finally(() => ended++);
    });
    while (ended < calls) await clock.nextAsync();
    expect((await Promise.all(responses)).filter(({ ok }) => !ok)).toEqual([]);
    const toRefill = costs.reduce((sum, tokens) => sum + tokens, others > 0 ? 0 : -limit) / rate;
    return { refusals: (100 * refusals) / calls, time: filledAt / toRefill, ms: filledAt };
  } finally {
    clock.uninstall();
  }
}

test.each([
  [30_000, 2000],
  [200_000, 2000],
  [200_000, 20_000],
])('with no cost given, a quota of %d tokens a minute is kept and used by calls of %d ms', async (limit, work) => {
  const { refusals, time } = await play({}, { limit, work, calls: 600 });
  expect(refusals).toBeLessThan(3);
  expect(time).toBeLessThan(1.2);
});

test('a guess from large requests does not hold back the small ones that follow', async () => {
  const costOf = (call) => (call < 8 ? 20_000 : 50);
  const startOf = (call) => (call < 8 ? 0 : 55_000);
  const { ms } = await play({}, { limit: 200_000, work: 10_000, calls: 600, costOf, startOf });
  expect(ms).toBeLessThan(3 * MINUTE);
});

test('others that keep a bucket empty do not starve it', async () => {
  const cost = (request) => ({ tokens: tokensOf(request) });
  const { refusals, time } = await play({ cost }, { limit: 200_000, calls: 100, others: 1.5 });
  expect(refusals).toBeLessThan(100);
  expect(time).toBeLessThan(12);
});
