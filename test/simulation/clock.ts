import { undoneAtEnd, whileTestRuns } from '../support/fakes.js';

const nextTurn = setImmediate;

/** When, on the fake clock, the first day in UTC ends. */
export const MIDNIGHT = 100;

/** Lets every pending promise callback run. */
export const settle = () => whileTestRuns(new Promise((resolve) => nextTurn(resolve)));

/** A fake clock that tells the library's timers from the scenario's, and can fire the library's early. */
export function installClock(earlyTimers) {
  const real = { setTimeout, clearTimeout, performance };
  const realNow = Date.now;
  const timers = new Set();
  const add = (run, at, library) => {
    const timer = { run, at, library };
    timers.add(timer);
    return timer;
  };
  const clock = {
    now: 0,
    after: (ms, run) => add(run, clock.now + ms, false),
    libraryTimers: () => [...timers].filter((timer) => timer.library).length,
    next: () => [...timers].reduce((first, timer) => (first && first.at <= timer.at ? first : timer), undefined),
    fire(timer) {
      timers.delete(timer);
      clock.now = Math.max(clock.now, timer.at);
      timer.run();
    },
    uninstall: undoneAtEnd(() => {
      Object.assign(globalThis, real);
      Date.now = realNow;
    }),
  };
  Date.now = () => Date.UTC(2030, 0, 1) - MIDNIGHT + clock.now;
  Object.assign(globalThis, {
    setTimeout: (run, ms) => add(run, clock.now + (earlyTimers && ms > 1 ? ms - 1 : ms), true),
    clearTimeout: (timer) => timers.delete(timer),
    performance: { now: () => clock.now },
  });
  return clock;
}
