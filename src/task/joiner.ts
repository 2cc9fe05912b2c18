import type { AsyncContext } from '../platform.js';
import { now } from '../time/clock.js';
import type { Counts } from './counts.js';
import type { TaskInfo } from './events.js';
import type { Spec } from './spec.js';
import type { Caller, Extras, Task } from './task.js';

/** One of several callers of a task. Of its spec, the signal, `maxWait`, deadline, id and data are its own. */
export class Joiner<Key extends Counts = Counts> implements Caller<Key> {
  /** Set when it joins. An item of a batch may later move to another task. */
  task!: Task<Key>;
  readonly spec: Spec;
  /** The context in which the task runs while this is its first caller. */
  readonly asyncContext: AsyncContext | undefined;
  readonly since = now();
  readonly extras: Extras = { failures: 0, freeRetries: 0 };
  resolve!: (value: unknown) => void;
  readonly promise = new Promise((resolve) => {
    this.resolve = resolve;
  });

  constructor(spec: Spec, asyncContext: AsyncContext | undefined) {
    this.spec = spec;
    this.asyncContext = asyncContext;
  }

  get id(): string | number {
    return this.spec.terms.id ?? this.task.id;
  }

  extend(): Extras {
    return this.extras;
  }

  info(): TaskInfo {
    return { ...this.task.info(), id: this.id, data: this.spec.data };
  }
}
