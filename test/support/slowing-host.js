// A host that never refuses, on a fake clock.
import { installTimers } from './fakes.js';

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * It works on `workers` calls at once for `workMs(now)` each, and the rest wait their turn. With `shares`, all are worked
 * on together and more slowly. Gives the calls that were started in `seconds`, each with its start `at` and its `ms`.
 */
export async function playSlowingHost(makeQueue, { workers, workMs, shares = false, seconds = 120 }) {
  const clock = installTimers();
  const [queue, calls, line] = [makeQueue(), [], []];
  let busy = 0;
  async function call() {
    const at = performance.now();
    if (++busy > workers && !shares) await new Promise((resolve) => line.push(resolve));
    await sleep(workMs(performance.now()) * (shares ? Math.max(1, busy / workers) : 1));
    busy--;
    line.shift()?.();
    calls.push({ at, ms: performance.now() - at });
  }
  async function caller() {
    while (performance.now() < 1000 * seconds) await queue.push(call);
  }
  for (let count = 0; count < 150; count++) caller().catch(() => {});
  await clock.tickAsync(1000 * seconds);
  queue.clear();
  clock.uninstall();
  return calls;
}
