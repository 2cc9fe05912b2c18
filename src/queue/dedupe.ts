import { SteadyMap } from '../collections/steady-map.js';
import type { Key } from '../limits/scope.js';
import { SharedTask, type SharingOperations } from '../scheduler/shared-task.js';
import { sharingOperations } from '../scheduler/sharing-operations.js';
import type { Joiner } from '../task/joiner.js';
import { type Spec, withTerms } from '../task/spec.js';
import type { Operations, TaskFn } from './core.js';

interface Work {
  readonly shared: SharedTask;
  /** The deadline of the caller who began it. After that it may be hung, so nobody joins it. */
  readonly openUntil: number;
}

/** A value of `dedupe` or `replace` means the same only for one function, tenant and key. */
export function nameOfWork({ key, terms }: Spec, value: string | undefined): string {
  return JSON.stringify([terms.callee, terms.tenant, key, value]);
}

/** Lets pushes with one `dedupe` value share a task. */
export class Dedupe {
  readonly #queue: Operations;
  readonly #sharing: SharingOperations;
  readonly #works = new SteadyMap<string, Work>();

  constructor(queue: Operations) {
    this.#queue = queue;
    this.#sharing = queue.forSharing(sharingOperations);
  }

  /** Throws as `Scheduler.create` does. */
  push(fn: TaskFn, caller: Joiner<Key>): void {
    const { spec, since } = caller;
    const { dedupe, signal, deadline = this.#queue.settings.deadline } = spec.terms;
    const name = nameOfWork(spec, dedupe);
    const known = this.#works.get(name);
    // A caller that the queue would refuse joins nobody, and nobody joins it.
    const isRefused = signal?.aborted || this.#queue.isClosed();
    if (known && !known.shared.isOver && since < known.openUntil && !isRefused) {
      known.shared.join(caller);
      return;
    }
    const shared: SharedTask = new SharedTask(this.#sharing, fn, withTerms(spec, { signal: undefined }), {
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
