// `usage`, `reset` and `setRemaining`.
import { notNegative, show, text } from '../checks.js';
import { isOwn, longestIn, setBalance } from '../limits/balance.js';
import { jsonSafe, limitsOf } from '../limits/blocker.js';
import type { Scope } from '../limits/scope.js';
import { readOptions } from '../read-options.js';
import type { Scheduler } from '../scheduler/scheduler.js';
import type { LimitSnapshot } from '../task/events.js';
import { now } from '../time/clock.js';
import type { Extension } from './core.js';
import { lessonsOf } from './inspect.js';
import { type Filter, filterChecks, oneOf, readFilter } from './options.js';

/**
 * Does the part of the work that is in this process as one change, and gives the promise of the rest. That is at once,
 * unless a tenant's plan is still to come.
 */
async function atScope<Result>(
  { limits, loop }: Scheduler,
  filter: Filter,
  work: (scope: Scope, at: number) => Result,
): Promise<Result> {
  const { key: name, tenant: tenantName } = oneOf(filter);
  const tenant = tenantName === undefined ? undefined : await limits.tenants.withPlan(tenantName);
  const at = now();
  const key = limits.keys.open(name, at);
  try {
    return loop.step(work, tenant ?? (name === undefined ? limits.queue : key), at);
  } finally {
    limits.keys.rest(key);
    loop.run();
  }
}

export async function usage(scheduler: Scheduler, filter: unknown, extension?: Extension): Promise<LimitSnapshot[]> {
  return atScope(scheduler, readFilter(filter), async (scope, at) => {
    const { budgets } = scope;
    const own = limitsOf(scope).map((limit, index) => ({
      resetMs: budgets[index].builtIn?.resetIn(budgets[index].held, at),
      ...limit,
    }));
    const stored = await scheduler.limits.remote?.balances(scope);
    return [
      ...own.map((limit, index) => jsonSafe({ ...limit, ...stored?.get(budgets[index]) })),
      ...lessonsOf(scope, extension),
    ];
  });
}

/** A reset of the whole queue also ends what servers have taught or asked of any of its keys. */
export async function reset(scheduler: Scheduler, filter: unknown): Promise<void> {
  const { limits, backlog } = scheduler;
  await atScope(scheduler, readFilter(filter), (scope, at) => {
    for (const budget of scope.localBudgets) if (isOwn(scope, budget)) setBalance(budget, undefined, at);
    limits.lift(scope);
    for (const key of limits.keysResetWith(scope)) {
      key.lessons?.reset(at);
      key.health?.reset(at);
      limits.lift(key);
      for (const task of backlog.tasks(key))
        if (task.dueAt !== undefined && task.extras?.waitsForServer) scheduler.move(task);
    }
    return limits.remote?.balances(scope, 'reset');
  });
}

export async function setRemaining(scheduler: Scheduler, given: unknown, options: unknown): Promise<void> {
  const amount = notNegative(given, 'setRemaining amount');
  const { unit = 'calls', ...filter } = readOptions<Filter & { unit: string }>(options, {
    ...filterChecks,
    unit: text,
  });
  await atScope(scheduler, filter, (scope, at) => {
    const budget = longestIn(scope, unit);
    if (!budget) throw new RangeError(`setRemaining found no rate limit in ${show(unit)} on the ${scope.who}`);
    return scope.localBudgets.includes(budget)
      ? setBalance(budget, amount, at)
      : scheduler.limits.remote?.balances(scope, { budget, amount });
  });
}
