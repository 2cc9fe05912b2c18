import { SteadyMap } from '../collections/steady-map.js';
import type { Key } from '../limits/scope.js';
import { SharedTask } from '../scheduler/shared-task.js';
import type { Joiner } from '../task/joiner.js';
import { withTerms } from '../task/spec.js';
import type { Operations, TaskFn } from './core.js';

interface Work {
  readonly shared: SharedTask;
  /** The deadline of the caller who began it. After that it may be hung, so nobody joins it. */
  readonly openUntil: number;
}

/** Lets pushes with one `dedupe` value share a task, if they are for the same function and key. */
export class Dedupe {
  readonly #queue: Operations;
  readonly #works = new SteadyMap<string, Work>();

  constructor(queue: Operations) {
    this.#queue = queue;
  }

  /** Throws as `Scheduler.create` does. */
  push(fn: TaskFn, caller: Joiner<Key>): void {
    const { spec, since } = caller;
    const { dedupe, callee, signal, deadline = this.#queue.settings.deadline } = spec.terms;
    const name = JSON.stringify([callee, spec.key, dedupe]);
    const known = this.#works.get(name);
    // A caller that the queue would refuse joins nobody, and nobody joins it.
    const isRefused = signal?.aborted || this.#queue.isClosed();
    if (known && !known.shared.isOver && since < known.openUntil && !isRefused) {
      known.shared.join(caller);
      return;
    }
    const shared: SharedTask = this.#queue.share(SharedTask, fn, withTerms(spec, { signal: undefined }), {
      divide: (result) => this.#queue.copies(result, shared.callers.size),
      ended: () => this.#works.get(name)?.shared === shared && this.#works.delete(name),
    });
    if (!isRefused) {
      if (this.#works.get(name)) this.#works.delete(name);
      this.#works.add(name, { shared, openUntil: since + deadline });
    }
    shared.begin(caller);
  }
}
