import { afterEach, beforeEach } from 'vitest';
import { installTimers } from './fakes.js';

/** The fake clock of the running test. `performance.now()` starts at 0. */
export let clock: ReturnType<typeof installTimers>;

export function installFakeClock(now = 0) {
  clock = installTimers(now);
  return clock;
}

export function useFakeClock() {
  beforeEach(() => void installFakeClock());
  afterEach(() => clock.uninstall());
}

/** With a signal, it ends as a request would. */
export const sleep = (ms, signal = undefined) =>
  new Promise((resolve, reject) => {
    setTimeout(resolve, ms);
    signal?.addEventListener?.('abort', () => reject(signal.reason));
  });

/** Makes tasks that note when, and in which order, they start. */
export function recorder() {
  const starts = [];
  const order = [];
  const task =
    (name = undefined, takes = 0) =>
    async () => {
      starts.push(performance.now());
      order.push(name);
      if (takes) await sleep(takes);
      return name;
    };
  const tasks = (count, takes = 0) => Array.from({ length: count }, (_, index) => task(index, takes));
  return { starts, order, task, tasks };
}

/** Follows a promise: `at` is when it settled, with `value` or `error`. */
export function track(promise) {
  const outcome = {};
  promise.then(
    (value) => Object.assign(outcome, { value, at: performance.now() }),
    (error) => Object.assign(outcome, { error, at: performance.now() }),
  );
  return outcome;
}

/** Notes the named events as `name@time`. */
export function eventLog(queue, ...names) {
  const log = [];
  for (const name of names) queue.on(name, () => log.push(`${name}@${performance.now()}`));
  return log;
}

/** Runs the clock until nothing is left, and gives the promise's outcome. */
export async function finish(promise) {
  promise.catch(() => {});
  await clock.runAllAsync();
  return promise;
}
