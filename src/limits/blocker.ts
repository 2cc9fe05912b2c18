import { WaitTimeoutError } from '../task/errors.js';
import type { Blocker, LimitSnapshot } from '../task/events.js';
import { until } from '../time/clock.js';
import { type Wait, waitFor } from './answer.js';
import type { Budget } from './budget.js';
import type { Key, Scope } from './scope.js';
import { holdWait } from './waits.js';

/** Leaves out what JSON cannot hold. */
export function jsonSafe<T extends object>(record: T): T {
  return Object.fromEntries(
    Object.entries(record).filter(([, value]) => value !== undefined && value !== Infinity),
  ) as T;
}

/** What remains of a shared limit is not known in this process. */
function limitSnapshot({ builtIn, policy, unit }: Budget, isLocal: boolean): LimitSnapshot {
  return jsonSafe({
    kind: builtIn?.kind ?? (policy as { kind?: string }).kind ?? 'custom',
    unit: policy.perTask ? 'tasks' : unit,
    limit: builtIn?.limit,
    interval: builtIn?.rule.interval || undefined,
    burst: builtIn?.rule.burst,
    remaining: isLocal ? builtIn?.remaining() : undefined,
  });
}

export function limitsOf({ budgets, localBudgets }: Pick<Scope, 'budgets' | 'localBudgets'>): LimitSnapshot[] {
  return budgets.map((budget) => limitSnapshot(budget, localBudgets.includes(budget)));
}

/** `{ key }` or `{ tenant }`. The queue and a pool's line have neither. */
export function nameOf(scope: Scope | undefined): Pick<Blocker, 'key' | 'tenant'> {
  return scope && !(scope as Key).router ? { [scope.who]: scope.name } : {};
}

export function blockerOf({ by, budget, lesson }: Wait, ms: number, scope: Scope | undefined): Blocker {
  const limit = budget ? limitSnapshot(budget, true) : lesson?.();
  return jsonSafe({ reason: by, ms: Math.ceil(ms), limit, ...nameOf(scope) });
}

/** The scope's hold, or else what it was last refused for. */
export function blockerAt(scope: Scope | undefined, now: number): Blocker | undefined {
  const hold = scope && holdWait(scope, now);
  const held = Math.max(hold?.ms ?? 0, scope?.lessons?.heldFor(now) ?? 0);
  if (held > 0) return blockerOf(waitFor('key', 'hold', held), held, scope);
  return scope?.wait && blockerOf(scope.wait, until(scope.wait.endsAt, now), scope);
}

const WORDS = {
  pause: 'the end of a pause',
  concurrency: "a slot under the queue's concurrency",
  hold: 'the end of a hold',
  gap: 'its gap',
  delay: 'the end of a delay',
  shared: 'the shared limits',
  limit: 'a limit',
  outage: 'the end of an outage',
  plan: "its tenant's plan",
};

/** For an error's message, so without the key, which may be secret. */
function inWords(blocker: Blocker | undefined): string {
  const { kind, limit, unit, interval } = blocker?.limit ?? {};
  const numbers = limit ? ` of ${limit} ${unit}${interval ? ` per ${interval} ms` : ''}` : '';
  return `it waited for ${kind ? `the ${kind} limit${numbers}` : blocker ? WORDS[blocker.reason] : 'the tasks ahead of it'}`;
}

export function waitTimeout(
  maxWait: number,
  blocker: Blocker | undefined,
  wait: Wait | undefined,
  label: string,
): Error {
  const message = `The task could not start within ${maxWait} ms: ${inWords(blocker)} ${label}`;
  const error = new WaitTimeoutError(message, { retryAfterMs: wait?.ms === Infinity ? undefined : wait?.ms });
  // For paceline/bullmq. Hidden, since it may hold the key.
  return Object.defineProperty(error, 'blockedBy', { value: blocker });
}
