import { describe, expect, test } from 'vitest';
import { adaptive, concurrency, createQueue } from '../../src/index.js';
import { seeded } from '../support/simulated-servers.js';
import { playSlowingHost } from '../support/slowing-host.js';

const following = (limit) => () =>
  createQueue({ limits: [adaptive(concurrency(limit), { min: 1, max: 100, slowdown: 2 })] });
const mean = (calls) => calls.reduce((sum, { ms }) => sum + ms, 0) / calls.length;

describe.each([4, 100])('from a cap of %d', (limit) => {
  test.each(
    [2, 8, 30].flatMap((workers) => [
      [workers, false],
      [workers, true],
    ]),
  )(
    'a host of %d workers serves 90%% of what it can, in 2.5 times its idle time (shared: %s)',
    async (workers, shares) => {
      const random = seeded(workers);
      const calls = await playSlowingHost(following(limit), {
        workers,
        shares,
        seconds: 60,
        workMs: () => 80 + 40 * random(),
      });
      expect(calls.length / (600 * workers)).toBeGreaterThan(0.9);
      expect(mean(calls.filter(({ at }) => at > 20_000))).toBeLessThan(250);
    },
  );
});

test.each([
  ['is always slow', () => 1000],
  ['has times that vary', (_now, random) => 100 + 1900 * random()],
  ['has a few very slow pages', (_now, random) => (random() < 0.1 ? 5000 : 400)],
  ['becomes eight times as slow', (now) => (now > 20_000 ? 4000 : 500)],
])('a host that %s keeps 70%% of the pace of the highest limit', async (_name, time) => {
  const host = (random = seeded(1)) => ({ workers: Infinity, workMs: (now) => time(now, random) });
  const atMost = await playSlowingHost(() => createQueue({ concurrency: 100 }), host());
  expect((await playSlowingHost(following(100), host())).length / atMost.length).toBeGreaterThan(0.7);
});

test.each([1, Infinity, 'slow'])('a slowdown of %s is refused by name', (slowdown) => {
  expect(() => adaptive(concurrency(4), { min: 1, max: 8, slowdown })).toThrow(/^adaptive slowdown must be/);
});
