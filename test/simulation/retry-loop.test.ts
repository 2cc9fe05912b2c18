import { expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { boundsOf, playThrice, randomServer } from '../support/random-servers.js';
import { obedientLoop, playServer } from '../support/simulated-servers.js';

const COUNT = Number(process.env.SERVERS ?? 20);
const FIRST = Number(process.env.SEED ?? 1);

/**
 * Two things can put the loop's time out of reach. It sends on during a stated wait, which paceline keeps for the whole
 * key. And it may be too slow ever to meet a limit whose discovery takes two bans.
 */
async function reachableTime(server, job, loopBound) {
  const obedient = await boundsOf(server, job, obedientLoop);
  return Math.max(loopBound, obedient.ms) + 2 * (server.ban ?? 0);
}

test(`on ${COUNT} servers drawn at random, limitFetch is never much worse than a retry loop`, {
  timeout: COUNT * 10_000,
}, async () => {
  const misses = [];
  for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
    const { server, job } = randomServer(seed);
    const most = await boundsOf(server, job);
    const { lost, ms, refusals } = await playThrice((fetch) => limitFetch({ fetch }), server, job);
    const about = `seed ${seed}: ${JSON.stringify({ server, job })}`;
    expect(lost, about).toBe(0);
    if (ms <= most.ms && refusals <= most.refusals) continue;
    misses.push(about);
    const excess = Math.max(ms / (await reachableTime(server, job, most.ms)), refusals / most.refusals);
    expect(excess, about).toBeLessThan(server.says === 'nothing' && !server.ban ? 1.5 : 2);
  }
  expect(misses.length, misses.join('\n')).toBeLessThanOrEqual(2 + 0.08 * COUNT);
});

test(`on ${COUNT} servers drawn at random, a few callers that each await their calls lose none`, {
  timeout: COUNT * 10_000,
}, async () => {
  for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
    const { server, job } = randomServer(seed);
    // A lone caller gives up on a window of ten minutes.
    if (server.also?.interval > 120_000) delete server.also;
    const options = { ...job, seed, callers: [1, 2, 3, 4, 10][seed % 5] };
    const { lost } = await playServer((fetch) => limitFetch({ fetch }), server, options);
    expect(lost, `seed ${seed}: ${JSON.stringify({ server, options })}`).toBe(0);
  }
});
