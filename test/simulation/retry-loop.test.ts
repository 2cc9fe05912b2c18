import { expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { boundsOf, playThrice, randomServer } from '../support/random-servers.js';

const COUNT = Number(process.env.SERVERS ?? 20);
const FIRST = Number(process.env.SEED ?? 1);

// The loop sends on during a stated wait, which paceline keeps for the whole key. That can take it past the time bound.
test(`on ${COUNT} servers drawn at random, limitFetch is never much worse than a retry loop`, {
  timeout: COUNT * 10_000,
}, async () => {
  const misses = [];
  for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
    const { server, job } = randomServer(seed);
    const most = await boundsOf(server, job);
    const { lost, ms, refusals } = await playThrice((fetch) => limitFetch({ fetch }), server, job);
    const excess = Math.max(ms / most.ms, refusals / most.refusals);
    const about = `seed ${seed}: ${JSON.stringify({ server, job })}`;
    expect(lost, about).toBe(0);
    expect(excess, about).toBeLessThan(server.says === 'nothing' ? 1.5 : 4);
    if (excess > 1) misses.push(about);
  }
  expect(misses.length, misses.join('\n')).toBeLessThanOrEqual(0.15 * COUNT);
});
