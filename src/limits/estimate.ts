import type { Policy } from '../policies/policy.js';
import type { Settings } from '../task/settings.js';
import type { Spec } from '../task/spec.js';
import type { Task } from '../task/task.js';
import type { Budget } from './budget.js';
import { JUST_LOOKING } from './gates.js';
import { type Key, type Scope, scopesOf } from './scope.js';
import { holdWait } from './waits.js';

/** The ms until `probe` would start after the tasks `ahead`, played out on copies of the rate policies. */
export function estimate(probe: Task<Key>, ahead: Task<Key>[], queue: Scope, settings: Settings): number {
  const now = probe.since;
  const copies = new Map<Budget, Policy | undefined>();

  /** Calls `use` for each limit that counts the task. */
  function eachLimit(scope: Scope, { cost }: Spec, use: (amount: number, budget: Budget, copy?: Policy) => void): void {
    for (const budget of settings.enabled ? scope.budgets : []) {
      const amount = budget.amountOf(cost);
      if (amount === 0) continue;
      if (!copies.has(budget)) {
        budget.settle(now);
        // What runs is taken to end at once, so a limit on it never waits.
        copies.set(budget, budget.builtIn?.kind === 'concurrency' ? undefined : budget.policy.clone?.());
        if (budget.held > 0) copies.get(budget)?.charge(budget.held, now);
      }
      use(amount, budget, copies.get(budget));
    }
  }

  function earliest(scope: Scope, spec: Spec, from: number): number {
    const learned = settings.enabled ? scope.lessons?.ask(spec, now, JUST_LOOKING) : undefined;
    const learnedWait = learned?.is === 'wait' && learned.ms < Infinity ? learned.ms : 0;
    let time = Math.max(from, now + learnedWait, now + (holdWait(scope, now)?.ms ?? 0));
    eachLimit(scope, spec, (amount, budget, copy = budget.policy) => {
      const wait = copy.waitFor(budget.roomFor(amount, settings.shareToLeave(spec)), time, spec);
      if (wait > 0 && wait < Infinity) time += wait;
    });
    return time;
  }

  let time = now;
  const lastStart = new Map<Key, number>();
  const passedOver = new Set<Key>();
  const keyReady = ({ ofKey, ofTenant, since, spec, dueAt = time }: Task<Key>): number => {
    const from = Math.max(time, dueAt < Infinity ? dueAt : time, (lastStart.get(ofKey) ?? since) + spec.terms.gap);
    return earliest(ofKey, spec, ofTenant ? earliest(ofTenant, spec, from) : from);
  };
  for (const task of ahead) {
    const { ofKey, ofTenant, spec } = task;
    const own = ofTenant ?? ofKey;
    if (passedOver.has(own)) continue;
    const ready = keyReady(task);
    // A key or tenant that waits on its own limits when the queue could go on is not ahead.
    if (
      own !== (probe.ofTenant ?? probe.ofKey) &&
      ready > earliest(queue, probe.spec, own === ofKey ? time : keyReady(probe))
    ) {
      passedOver.add(own);
      continue;
    }
    time = earliest(queue, spec, ready);
    for (const scope of scopesOf(queue, task)) eachLimit(scope, spec, (amount, _, copy) => copy?.charge(amount, time));
    lastStart.set(ofKey, time);
  }
  time = Math.max(time, now + probe.spec.terms.delay);
  return earliest(queue, probe.spec, keyReady(probe)) - now;
}
