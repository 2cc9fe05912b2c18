import { HEARTBEAT } from '../time/request-bound.js';
import type { Caller } from './caller.js';
import type { Task } from './task.js';

/** The tasks of the present synchronous run, which are all from one request and so can share a heartbeat. */
let burst: Task[] | undefined;

/** Keeps the request from being ended as hung, and stands in for a queue's timer that died with another request. */
function beat(tasks: Task[]): void {
  const open = tasks.filter((task) => task.state !== 'settled');
  if (open.length === 0) return;
  for (const owner of new Set(open.map((task) => task.lane.owner))) owner.agenda.onTimer();
  setTimeout(beat, HEARTBEAT, open);
}

/** Runs a task's work as part of the request that pushed it, by way of a promise that was made there. */
export class RequestCaller implements Caller {
  readonly #work: (() => void)[] = [];
  #wake: (() => void) | undefined;

  constructor(task: Task) {
    if (!burst) {
      burst = [];
      setTimeout(beat, HEARTBEAT, burst);
      queueMicrotask(() => {
        burst = undefined;
      });
    }
    burst.push(task);
    void this.#serve();
  }

  runInAsyncScope<A>(fn: (argument: A) => void, _thisArg: undefined, argument: A): void {
    this.#work.push(() => fn(argument));
    this.#wake?.();
  }

  async #serve(): Promise<void> {
    for (;;) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      while (this.#work.length > 0) this.#work.shift()?.();
    }
  }
}
