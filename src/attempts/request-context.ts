import type { AsyncContext } from '../platform.js';
import { HEARTBEAT, type Timer } from '../time/timer.js';

/** A task of a queue or a limiter. */
export interface Pending {
  readonly state: unknown;
}

/** The tasks of the present synchronous run, which are all from one request and so can share a heartbeat. */
let burst: Map<Pending, Timer> | undefined;

/** Keeps the request from being ended as hung, and stands in for a queue's timer that died with another request. */
function beat(tasks: Map<Pending, Timer>): void {
  for (const task of tasks.keys()) if (task.state === 'settled') tasks.delete(task);
  for (const timer of new Set(tasks.values())) timer.fire();
  if (tasks.size > 0) setTimeout(beat, HEARTBEAT, tasks);
}

/** Runs a task's work as part of the request that pushed it, by way of a promise that was made there. */
export function requestContext(task: Pending, timer: Timer): AsyncContext {
  if (!burst) {
    burst = new Map();
    setTimeout(beat, HEARTBEAT, burst);
    void Promise.resolve().then(() => {
      burst = undefined;
    });
  }
  burst.set(task, timer);
  const work: (() => void)[] = [];
  let wake: (value?: unknown) => void;
  const serve = (): unknown =>
    new Promise((resolve) => {
      wake = resolve;
    }).then(() => {
      while (work.length > 0) work.shift()?.();
      serve();
    });
  serve();
  return { runInAsyncScope: (fn, _, argument) => wake(work.push(() => fn(argument))) };
}
