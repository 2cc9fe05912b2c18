import { expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { randomServer, randomTrouble } from '../support/random-servers.js';
import { playServer } from '../support/simulated-servers.js';

const COUNT = Number(process.env.SERVERS ?? 40);
const FIRST = Number(process.env.SEED ?? 1);

const play = (server, job) => playServer((fetch) => limitFetch({ fetch }), server, job);

test(`on ${COUNT} servers drawn at random, an outage loses no call of a backlog, and is soon forgotten`, {
  timeout: COUNT * 10_000,
}, async () => {
  const slowLater = [];
  for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
    const { server, job: drawn } = randomServer(seed);
    const job = { calls: 300, work: drawn.work, againAfter: 300_000 };
    const fresh = await play(server, { ...job, againAfter: 0 });
    const trouble = randomTrouble(seed, fresh.ms);
    const [calm, troubled] = [await play(server, job), await play({ ...server, trouble }, job)];
    const about = `seed ${seed}: ${JSON.stringify({ server, job, trouble })}`;
    expect(troubled.lost, about).toBe(0);
    // A call may still hang, or a window of a minute be full. Chance may refuse several probes in a row.
    if (trouble.answers !== 'hangs' && !(server.interval > 10_000 || server.also || server.ban))
      expect(troubled.recovery ?? 0, about).toBeLessThan(server.chance ? 60_000 : 20_000);
    // After an outage a key may start gently again, as a fresh one does.
    if (troubled.ms > 2 * Math.max(calm.ms, fresh.ms)) slowLater.push(about);
  }
  // Two runs on one server differ by luck too.
  expect(slowLater.length, slowLater.join('\n')).toBeLessThanOrEqual(0.05 * COUNT);
});
