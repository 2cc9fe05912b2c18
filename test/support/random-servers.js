// Servers drawn at random, and the promise that is tested on them: never much worse than a retry loop.
import { playServer, retryLoop, seeded } from './simulated-servers.js';

/** A server with any mix of behaviours, and a job for it. */
export function randomServer(seed) {
  const random = seeded(seed);
  random();
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const maybe = (share, traits) => (random() < share ? traits : {});
  const interval = pick(1000, 1000, 5000, 10_000, 60_000);
  const limit = pick(5, 10, 20, 60, 100, 300);
  const counts = pick('fixed', 'aligned', 'log', 'weighted', 'bucket');
  const rate = maybe(0.7, {
    counts,
    limit,
    interval,
    ...maybe(counts === 'bucket' ? 0.5 : 0, { burst: Math.ceil(limit / pick(4, 20)) }),
    ...maybe(counts === 'bucket' ? 0 : 0.2, { strict: true }),
    ...maybe(0.15, { ban: pick(5000, 30_000, 60_000) }),
    ...maybe(0.15, { also: { counts: pick('fixed', 'log'), limit: limit * 4, interval: interval * 10 } }),
    ...maybe(0.15, { later: { at: interval * pick(2, 5), limit: Math.ceil(limit * pick(0.25, 4)) } }),
    ...maybe(0.25, { says: pick('epoch', 'delta', 'remaining', 'ietf', 'openai') }),
  });
  const server = {
    counts: 'none',
    says: pick('nothing', 'nothing', 'retry-after'),
    ...rate,
    ...maybe(rate.counts ? 0.25 : 0.6, { atOnce: pick(1, 2, 3, 5, 8, 20) }),
    ...maybe(rate.counts ? 0.25 : 0.6, { chance: pick(0.01, 0.03, 0.1, 0.2, 0.3) }),
    ...maybe(0.15, { locked: pick(20, 50, 100) }),
  };
  const work = pick(50, 50, 300, [50, 500], [200, 2000], [1000, 10_000]);
  return { server, job: { calls: pick(300, 600), work, ...maybe(0.2, { every: pick(20, 100, 500) }) } };
}

/** A deploy or an outage of under a minute, for a job that would take `ms` without it. */
export function randomTrouble(seed, ms) {
  const random = seeded(seed + 1e6);
  random();
  const answers = [502, 503, 503, 504, 'unreachable', 'hangs'][Math.floor(6 * random())];
  return { answers, at: Math.round(200 + 0.6 * ms * random()), lasts: Math.round(2000 + 57_000 * random()) };
}

/** The means of three runs, since one run of either client is partly luck. */
export async function playThrice(makeClient, server, job) {
  const runs = [];
  for (const seed of [1, 2, 3]) runs.push(await playServer(makeClient, server, { ...job, seed }));
  const mean = (name) => runs.reduce((sum, run) => sum + run[name], 0) / runs.length;
  return { refusals: mean('refusals'), lost: mean('lost'), ms: mean('ms'), pace: mean('pace') };
}

/** What a client must reach, from what the loop does on the same server. */
export async function boundsOf(server, job, makeLoop = retryLoop) {
  const loop = await playThrice(makeLoop, server, job);
  // A loop that loses calls has had less to do.
  const msForAll = (loop.ms * job.calls) / (job.calls - loop.lost);
  return { refusals: Math.max(20, 1.2 * loop.refusals), ms: msForAll / (loop.lost > 0 ? 0.5 : 0.7) };
}
