import { limitFetch } from '../../src/http/index.js';
import { finish, sleep } from './fake-clock.js';

/** A limited fetch on the fake clock. `answer(path, now, init)` gives `{ status, headers, body, takes }`, or throws. */
export function scriptedFetch(answer, options = {}, client = limitFetch) {
  const log = [];
  const limited = client({
    ...options,
    async fetch(input, init) {
      const path = new URL(input).pathname;
      const { body = null, takes = 10, status = 200, headers } = answer(path, performance.now(), init ?? {}) ?? {};
      log.push({ path, at: performance.now(), status });
      await sleep(takes, init?.signal);
      return new Response(body, { status, headers });
    },
  });
  const call = (path = '/', init = undefined) => limited(`http://127.0.0.1${path}`, init);
  return {
    call,
    queue: limited.queue,
    log,
    /** Makes the calls at once, and gives their statuses. */
    all: async (paths, init = undefined) =>
      (await finish(Promise.all(paths.map((path) => call(path, init))))).map(({ status }) => status),
    timesOf: (path) => log.filter((entry) => entry.path === path).map(({ at }) => at),
    refusals: () => log.filter(({ status }) => status >= 400).length,
  };
}

/** Gives each answer once, and the last from then on. */
export const inTurn =
  (...answers) =>
  () =>
    answers.length > 1 ? answers.shift() : answers[0];
