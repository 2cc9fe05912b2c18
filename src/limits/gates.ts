import type { Settings } from '../task/settings.js';
import type { Task } from '../task/task.js';
import { type Answer, GO, waitFor } from './answer.js';
import type { FairOrder } from './fair-order.js';
import type { Turn } from './key-gates.js';
import type { Remote } from './remote.js';
import type { Key, Scope } from './scope.js';
import { holdWait, limitWait, pauseWait, slotWait } from './waits.js';

/** Says whether a task may start. It throws if a user's policy does. */
export type Gate = (task: Task<Key>, at: number, turn: Turn) => Answer;

/** For a question about a task whose turn has not come. Nothing is charged or arranged for it. */
export const JUST_LOOKING: Turn = { leastAside: Infinity, isPassedOver: false };

/** What the gates know of their queue. */
export interface Gated {
  readonly settings: Settings;
  readonly queue: Scope;
  readonly order: FairOrder;
  readonly remote: Remote | undefined;
}

/** The scope's hold. With `shared`, another process may lift it, so it is looked at again sooner. */
export function holdOf({ remote }: Gated, scope: Scope, at: number): Answer {
  const hold = holdWait(scope, at);
  return hold && remote ? { ...hold, askIn: remote.checkHold(scope, at) } : (hold ?? GO);
}

/**
 * The gates that a task passes, in order. The first with another answer than `GO` decides. The queue's hold comes before
 * the key's limits, so that a held queue stands in line for no budget. So does the tenant, so that one who is over its plan
 * holds up no key.
 */
export function gatesOf(gated: Gated): Gate[] {
  const { settings, queue, order } = gated;
  const limitsOf = (scope: Scope, task: Task<Key>, at: number): Answer =>
    (settings.enabled && limitWait(scope, task, settings.shareToLeave(task.spec), order, at)) || GO;

  const health: Gate = ({ ofKey, spec }, at, turn) => (settings.enabled && ofKey.health?.ask(spec, at, turn)) || GO;
  const queueHold: Gate = (_, at) => holdOf(gated, queue, at);
  const tenant: Gate = (task, at) => {
    const { ofTenant } = task;
    if (ofTenant === undefined) return GO;
    // After a look-up has failed, the retry of a task that was running goes by the plan before.
    return ofTenant.lookUp ? waitFor('tenant', 'plan', Infinity, false) : limitsOf(ofTenant, task, at);
  };
  const ownPause: Gate = (task, at) => pauseWait(task, at) ?? GO;
  const keyHold: Gate = ({ ofKey }, at) => holdOf(gated, ofKey, at);
  const keyLimits: Gate = (task, at) => limitsOf(task.ofKey, task, at);
  const lessons: Gate = ({ ofKey, spec }, at, turn) => (settings.enabled && ofKey.lessons?.ask(spec, at, turn)) || GO;
  const queueLimits: Gate = (task, at) => limitsOf(queue, task, at);
  const reservedSlots: Gate = ({ spec }) =>
    (settings.enabled && slotWait(queue.stats.running, settings.concurrency, settings.shareToLeave(spec))) || GO;
  // The pool and the store act on the question, so they are asked only when the task's turn has come.
  const pool: Gate = (task, at, turn) => (turn !== JUST_LOOKING && task.ofKey.router?.ask(task, at)) || GO;
  const store: Gate = (task, at, turn) =>
    (turn !== JUST_LOOKING && settings.enabled && gated.remote?.claim(task, at)) || GO;

  return [health, queueHold, tenant, ownPause, pool, keyHold, keyLimits, lessons, queueLimits, reservedSlots, store];
}
