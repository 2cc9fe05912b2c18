// Every fake clock is installed through here. A test that times out goes on running, so at the end of each test its
// clock is removed, and whatever of it still waits for that clock waits for ever.
import FakeTimers from '@sinonjs/fake-timers';

const installed = new Set();
let testsEnded = 0;

/** Gives a function that calls `undo` once. The end of the test calls it too. */
export function undoneAtEnd(undo) {
  installed.add(undo);
  return () => void (installed.delete(undo) && undo());
}

/** The promise, unless the test ends first. */
export async function whileTestRuns(promise) {
  const test = testsEnded;
  await promise.catch(() => {});
  return test === testsEnded ? promise : new Promise(() => {});
}

export function endTest() {
  testsEnded++;
  for (const undo of [...installed].reverse()) undo();
  installed.clear();
}

/** `performance.now()` starts at 0, and `Date.now()` at `now`. With `random`, that is `Math.random` meanwhile. */
export function installTimers(now = 0, random = Math.random) {
  const toFake = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date', 'performance'];
  const clock = FakeTimers.install({ now, toFake });
  const [{ uninstall }, realRandom] = [clock, Math.random];
  Math.random = random;
  clock.uninstall = undoneAtEnd(() => {
    uninstall();
    Math.random = realRandom;
  });
  for (const name of ['nextAsync', 'tickAsync', 'runAllAsync']) {
    const advance = clock[name];
    clock[name] = (...args) => whileTestRuns(advance(...args));
  }
  return clock;
}
