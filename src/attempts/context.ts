import type { Cost } from '../policies/cost.js';
import type { Counts } from '../task/counts.js';
import type { TaskContext as Context } from '../task/task.js';
import type { Attempt } from './attempt.js';

const ATTEMPT = /* @__PURE__ */ Symbol();

class TaskContext {
  signal: AbortSignal | undefined = undefined;
  readonly attempt: number;
  readonly waited: number;
  setCost: ((actual: Cost) => void) | undefined = undefined;
  readonly #of: Attempt;

  constructor(attempt: Attempt) {
    this.attempt = attempt.number;
    this.waited = attempt.waited;
    this.#of = attempt;
  }

  read(name: string | symbol): unknown {
    const attempt = this.#of;
    if (name === 'signal') this.signal ??= attempt.signal;
    if (name === 'setCost') this.setCost ??= (actual) => attempt.listener.corrected(attempt, actual);
    return name === ATTEMPT ? attempt : this[name as 'signal'];
  }
}

/**
 * Fills in the costly members when they are read. Getters on the class would be lost in `{ ...context }`, and getters
 * on each object cost many times what a proxy does.
 */
const lazily: ProxyHandler<TaskContext> = { get: (context, name) => context.read(name) };

/** The user's view of an attempt. */
export function contextOf<Key extends Counts>(attempt: Attempt<Key>): Context {
  return new Proxy(new TaskContext(attempt as Attempt), lazily) as Context;
}

export function attemptOf(context: Context): Attempt {
  return (context as unknown as Record<symbol, Attempt>)[ATTEMPT];
}
