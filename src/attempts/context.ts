import type { Cost } from '../policies/cost.js';
import type { Charge } from '../task/charge.js';
import type { TaskContext } from '../task/task.js';
import { type Attempt, signalOf } from './attempt.js';

const ATTEMPT = /* @__PURE__ */ Symbol();

type Members = { -readonly [Name in keyof TaskContext]: TaskContext[Name] | undefined };

/** The handler of a context's proxy. */
interface Reader extends ProxyHandler<Members> {
  readonly attempt: Attempt;
  readonly charges: Charge | undefined;
}

/**
 * Fills in the costly members when they are read. Getters on a class would be lost in `{ ...context }`, and getters
 * on each object cost many times what a proxy does.
 */
function get(this: Reader, members: Members, name: string | symbol): unknown {
  const { attempt, charges } = this;
  if (name === 'signal') members.signal ??= signalOf(attempt);
  if (name === 'setCost') members.setCost ??= (actual: Cost) => attempt.listener.corrected(attempt, charges, actual);
  return name === ATTEMPT ? attempt : members[name as 'signal'];
}

/** The user's view of an attempt. */
export function contextOf(attempt: Attempt): TaskContext {
  const members: Members = { signal: undefined, attempt: attempt.number, waited: attempt.waited, setCost: undefined };
  const reader: Reader = { get, attempt, charges: attempt.charges };
  return new Proxy(members, reader) as TaskContext;
}

export function attemptOf(context: TaskContext): Attempt {
  return (context as unknown as Record<symbol, Attempt>)[ATTEMPT];
}
