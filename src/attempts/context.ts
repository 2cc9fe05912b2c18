import type { Charge } from '../task/charge.js';
import type { TaskContext as Context } from '../task/task.js';
import { type Attempt, signalOf } from './attempt.js';

/** Registered, since a helper may be from another copy of the package than its queue. */
const ATTEMPT = /* @__PURE__ */ Symbol.for('paceline.attempt');

/** What a context's proxy stands in front of. */
class TaskContext {
  signal: AbortSignal | undefined = undefined;
  readonly attempt: number;
  readonly waited: number;
  setCost: Context['setCost'] | undefined = undefined;

  constructor({ number, waited }: Attempt) {
    this.attempt = number;
    this.waited = waited;
  }

  /** Node prints a proxy's target, but calls this on the proxy. */
  [Symbol.for('nodejs.util.inspect.custom')](): object {
    return { ...this };
  }
}

/**
 * Fills in the costly members when they are read. Getters on the class would be lost in `{ ...context }`, and getters
 * on each object cost many times what a proxy does.
 */
class Reader implements ProxyHandler<TaskContext> {
  readonly attempt: Attempt;
  readonly charges: Charge | undefined;

  constructor(attempt: Attempt) {
    this.attempt = attempt;
    this.charges = attempt.charges;
  }

  get(context: TaskContext, name: string | symbol): unknown {
    const { attempt, charges } = this;
    if (name === 'signal') context.signal ??= signalOf(attempt);
    if (name === 'setCost') {
      context.setCost ??= (actual) => {
        if (actual != null) attempt.listener.corrected(attempt, charges, actual);
      };
    }
    return name === ATTEMPT ? attempt : context[name as 'signal'];
  }

  /** For `Object.freeze`, and for copies that go by descriptors. */
  getOwnPropertyDescriptor(context: TaskContext, name: string | symbol): PropertyDescriptor | undefined {
    this.get(context, name);
    return Object.getOwnPropertyDescriptor(context, name);
  }
}

/** The user's view of an attempt. */
export function contextOf(attempt: Attempt): Context {
  return new Proxy(new TaskContext(attempt), new Reader(attempt)) as Context;
}

export function attemptOf(context: Context): Attempt {
  return (context as unknown as Record<symbol, Attempt>)[ATTEMPT];
}
