import { expect, test } from 'vitest';
import { installTimers } from './fakes.js';

const real = [setTimeout, Date, Math.random];
let rounds = 0;

test.fails('a test times out, in a loop that installs one fake clock after another', { timeout: 100 }, async () => {
  for (; ; rounds++) {
    const clock = installTimers(0, () => 0);
    await clock.tickAsync(1).finally(clock.uninstall);
  }
});

test('the next one has the real clock, and the loop has stopped', async () => {
  const before = rounds;
  await new Promise((resolve) => real[0](resolve, 20));
  expect([setTimeout, Date, Math.random]).toEqual(real);
  expect([before > 0, rounds]).toEqual([true, before]);
});
