import { builtInOf } from '../policies/built-in.js';
import { ONE_CALL } from '../policies/cost.js';
import type { Amounts, Outcome, Policy } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Blocker } from '../task/events.js';
import type { Options, Settings } from '../task/settings.js';
import type { Hooks, Spec } from '../task/spec.js';
import { type Caller, labelOf, type Task } from '../task/task.js';
import { now, until } from '../time/clock.js';
import type { Timer } from '../time/timer.js';
import { handOver } from './balance.js';
import { blockerAt, blockerOf, waitTimeout } from './blocker.js';
import type { Budget } from './budget.js';
import { chargeAll, LocalCharge } from './charge.js';
import { misfitOf } from './costs.js';
import { FairOrder } from './fair-order.js';
import { Keys } from './keys.js';
import type { LearningPolicy } from './learning-policy.js';
import type { Remote } from './remote.js';
import { type Additions, type Decision, type Key, Scope, type Wait } from './scope.js';
import { SetUpCheck } from './set-up-check.js';
import { Waiting } from './waiting.js';
import { certainWait, holdWait, limitWait, outageWait, pauseWait, slotWait } from './waits.js';

/** What the limits tell their queue. */
export interface LimitsListener {
  /** The key's tasks are to be passed over, or no longer. */
  blocked(key: Key, isBlocked: boolean): void;
  /** A shared budget may have room. This can come in the middle of another queue's bookkeeping. */
  wakeSoon(): void;
  /** A policy was updated. If it shrank, `unfit` is its key or the queue, whose waiting tasks may no longer fit. */
  updated(unfit: Scope | undefined): void;
  /** The scope's tasks cannot start before this time. */
  held(scope: Scope, until: number): void;
  /** What else a key gets, beside these policies. */
  additionsFor: ((key: string | undefined, others: readonly Policy[]) => Additions) | undefined;
  /** A hold has been put on a key, or on the queue. */
  holdAsked: ((key: string | undefined, ms: number) => void) | undefined;
  fault(error: unknown): void;
}

type Observed = { cost: Amounts; startedAt: number };

/** The least ms for which a task steps out of line. Each of a backlog may, which must stay a small part of the wait. */
const leastAside = (key: Key): number => key.ready / 2;

/** All of one queue's limits and holds. A task is asked about first, and then charged to all of them or to none. */
export class Limits {
  readonly queue = new Scope();
  readonly keys: Keys;
  readonly waiting: Waiting;
  remote: Remote | undefined = undefined;
  readonly #settings: Settings;
  readonly listener: LimitsListener;
  readonly #order: FairOrder;
  /** Whether it has neither a remote nor a reserve. Kept, because every task asks. */
  #isSimple = true;
  readonly #setUp = new SetUpCheck();

  constructor(settings: Settings, timer: Timer, listener: LimitsListener) {
    this.#settings = settings;
    this.listener = listener;
    this.keys = new Keys((name) => this.#equip(name, settings.perKey?.(name)), listener.fault);
    this.#order = new FairOrder((key) => this.waiting.unblock(key), listener.wakeSoon);
    this.waiting = new Waiting(this.queue, timer, (key, isBlocked) => {
      if (!isBlocked) this.#order.reconsider(key);
      // A key's own tasks and its pools take turns at being first.
      if (!isBlocked && key.hadTurn) this.#wakeGuests(key);
      listener.blocked(key, isBlocked);
      if (!isBlocked) this.#wakeGuests(key);
    });
  }

  /** The key for a new task. Throws, leaving all as it was, if `perKey` does or a unit is unknown. */
  open({ key: name, cost, terms }: Spec, at: number): Key {
    const key = this.keys.open(name, at);
    if (this.#settings.perKey !== undefined && this.#settings.enabled && this.remote === undefined)
      this.#setUp.checkKey(name, this.queue.budgets.length > 0);
    if (cost !== ONE_CALL) this.#checkCost(key, cost, terms.hooks);
    if (terms.gap > 0) key.lastFinish ??= -Infinity;
    return key;
  }

  /** Whether there is nothing to ask, charge or keep track of for the task. Most of a plain queue's tasks are so. */
  ignores({ ofKey, spec, extras }: Task<Key>): boolean {
    const isOpen = this.queue.isOpen && ofKey.isOpen && spec.terms.gap === 0 && extras?.place === undefined;
    return isOpen && this.waiting.isQuiet && this.#isSimple;
  }

  /** The error for a cost that can never fit. */
  misfit(key: Key, cost: Amounts): Error | undefined {
    if (key.router !== undefined) return key.router.misfit(cost);
    if (!this.#settings.enabled) return undefined;
    return misfitOf(this.queue.budgets, cost) ?? misfitOf(key.budgets, cost);
  }

  /** The longest of what the task would wait for in this process. Throws if a policy does. */
  waitOf(task: Task<Key>, at: number): Wait | undefined {
    if (task.ofKey.router !== undefined) return task.ofKey.router.waitOf(task, at);
    const health = this.#askHealth(task, at, false);
    const ofKey =
      health === undefined ? (pauseWait(task, at) ?? this.#waitAt(task.ofKey, task, at)) : outageWait(health, at);
    const ofQueue = this.#waitAt(this.queue, task, at);
    return ofKey !== undefined && ofKey.ms > (ofQueue?.ms ?? -1) ? { ...ofKey, isOfKey: true } : ofQueue;
  }

  /**
   * As `waitOf`, for the task whose turn it is, and arranges to be woken when a refusal ends. Throws if a policy does, or
   * the task is to be rejected unsent. A pool's key `isPassedOver` while another is in better health.
   */
  ask(task: Task<Key>, at: number, isPassedOver = false): Decision {
    const key = task.ofKey;
    const health = this.#askHealth(task, at, isPassedOver);
    if (health !== undefined) return this.#waitOutOutage(task, health, at);
    // Before any key is asked, so that a held queue stands in no line.
    const hold = this.#holdOf(this.queue, at);
    if (hold) return this.#stop(hold, at);
    const pause = pauseWait(task, at);
    if (pause) return this.#block(task, pause, at);
    if (key.router !== undefined) return key.router.ask(task, at);
    const ofKey = this.#waitAt(key, task, at);
    if (ofKey) return this.#asideUntil(task, ofKey, at) ?? this.#block(task, ofKey, at);
    const ofQueue = this.#waitAt(this.queue, task, at);
    if (ofQueue) return this.#stop(ofQueue, at);
    const claim = this.remote && this.#settings.enabled ? this.remote.claim(task, at) : undefined;
    if (claim && 'by' in claim) {
      if (claim.isOfKey) this.waiting.block(key, claim, claim.ms, at);
      else this.waiting.stop(claim, claim.ms, at);
      if (claim.by === 'hold') this.listener.held(claim.isOfKey ? key : this.queue, at + claim.ms);
      return claim.isOfKey ? 'pass' : 'stop';
    }
    this.#order.served(key);
    key.hadTurn = true;
    return claim;
  }

  /** Charges all of the task's local limits, onto the chain of its `grant`. If a policy throws, none stays charged. */
  charge({ ofKey, spec }: Task<Key>, at: number, grant: Charge | undefined): Charge | undefined {
    if (!this.#settings.enabled) return grant;
    ofKey.health?.sent(spec, at);
    const chain =
      this.queue.local.length > 0 ? chargeAll(this.queue.local, spec, at, grant, this.listener.fault) : grant;
    return ofKey.local.length > 0 ? chargeAll(ofKey.local, spec, at, chain, this.listener.fault) : chain;
  }

  /** Corrects an attempt's charges from one cost to another. Throws on an unknown unit among those `named`. */
  correct(spec: Spec, name: string | undefined, charges: Charge | undefined, before: Amounts, named: Amounts): Amounts {
    const at = now();
    // After the attempt's end, as when a streamed reply reports its usage, the key may have been forgotten.
    const key = this.keys.open(name, at);
    this.#checkCost(key, named, spec.terms.hooks);
    const cost = { ...before, ...named };
    const newer = new Set<Budget>(charges && key.local);
    for (let charge = charges; charge; charge = charge.next) {
      newer.delete((charge as LocalCharge).budget);
      this.#try(() => charge?.correct(cost, at));
    }
    for (const budget of newer) {
      const increase = budget.amountOf(cost) - budget.amountOf(before);
      if (increase > 0 && !budget.policy.release) new LocalCharge(budget, spec, at, undefined, increase).land(at);
    }
    this.keys.rest(key);
    return cost;
  }

  /** Tells the policies that learn how an attempt ended. */
  observe(key: Key, attempt: Observed, result: Outcome['result']): void {
    this.#observeAt(this.queue.budgets, attempt, result);
    this.#observeAt(key.budgets, attempt, result);
  }

  /** Holds a key, or the whole queue. A hold is never shortened. */
  hold(name: string | undefined, at: number, ms: number): void {
    const key = name === undefined ? undefined : this.keys.open(name, at);
    const scope = key ?? this.queue;
    scope.heldFor = Math.max(ms, holdWait(scope, at)?.ms ?? 0);
    scope.heldUntil = at + scope.heldFor;
    this.remote?.hold(name, ms);
    this.listener.holdAsked?.(name, ms);
    if (key) {
      this.#withdraw(key);
      this.keys.rest(key);
    } else this.#order.standAside();
    this.listener.held(scope, scope.heldUntil);
  }

  /** The keys whose holds, lessons and outages a reset of the scope ends. On an HTTP queue, the queue's ends all. */
  keysResetWith(scope: Scope): Key[] {
    if (scope !== this.queue) return [scope as Key];
    return this.listener.additionsFor ? this.keys.all().filter((key) => !key.isForgotten) : [this.keys.keyless];
  }

  /** Ends the scope's hold in this process. */
  lift(scope: Scope): void {
    scope.heldUntil = 0;
    this.#onUpdate(scope, false);
  }

  /** The end of the holds that are known to apply to the task. */
  heldUntil(task: Task<Key>, at: number): number {
    if (task.ofKey.router) return task.ofKey.router.holdsEnd(task, at);
    const known = this.remote?.knownWait(task, at);
    const holds = [
      this.#holdOf(this.queue, at),
      this.#holdOf(task.ofKey, at),
      known?.by === 'hold' ? known : undefined,
    ];
    return at + Math.max(...holds.map((hold) => hold?.ms ?? 0));
  }

  /** The time before which the rate limits are sure to keep the task from starting. */
  limitedUntil({ ofKey, spec }: Task<Key>, at: number): number {
    const share = this.#settings.shareToLeave(spec);
    const scopes = this.#settings.enabled ? [this.queue, ofKey] : [];
    return at + Math.max(0, ...scopes.map((scope) => certainWait(scope, spec, share, at)));
  }

  /** Such a task waits in line, where another would step aside and let others pass. */
  keepsOrder({ spec }: Task<Key>): boolean {
    return this.#settings.keepsOrder(spec);
  }

  /** What the next task of the key, or of the queue, waits for. At constant cost: from what was last asked. */
  blockerOf(key: Key | undefined, at: number, hasFreeSlot: boolean): Blocker | undefined {
    const { blocked, asideUntil, asideFor } = this.waiting;
    const { stats, ready } = key ?? this.queue;
    if (this.#settings.paused) return { reason: 'pause' };
    const own = blockerAt(key, at) ?? blockerAt(this.queue, at);
    if (stats.size === 0) return own?.reason === 'hold' ? own : undefined;
    if (ready === 0) return asideUntil > at ? { ...asideFor, ms: Math.ceil(asideUntil - at) } : { reason: 'delay' };
    return own ?? (hasFreeSlot ? blockerAt(key ?? blocked.first, at) : { reason: 'concurrency' });
  }

  /** The error for a task that has not started within `maxWait`. It says what the task was waiting for. */
  waitError(caller: Caller<Key>, maxWait: number): Error {
    const { task } = caller;
    const { paused, slots, name } = this.#settings;
    const at = now();
    let wait = this.remote?.knownWait(task, at);
    this.#try(() => {
      const local = this.waitOf(task, at);
      if (local && !(wait && wait.ms < Infinity && wait.ms > local.ms)) wait = local;
    });
    const blocker =
      wait && wait.ms < Infinity && !paused
        ? blockerOf(wait, wait.ms, wait.isOfKey ? task.key : undefined)
        : this.blockerOf(task.ofKey, at, this.queue.stats.running < slots);
    return waitTimeout(maxWait, blocker, wait, labelOf(caller, name));
  }

  /** One of the key's tasks began to wait, became ready, or is `leaving` its place. */
  tasksChanged(key: Key, leaving?: Task<Key>): void {
    this.waiting.unblock(key);
    key.router?.tasksChanged();
    if (leaving && (key.ready === 0 || key.inLine?.task === leaving)) this.#order.leave(key);
    if (leaving && key.ready === 0) this.remote?.withdraw(key);
    key.watchIfWaiting(this.#onUpdate);
    this.queue.watchIfWaiting(this.#onUpdate);
  }

  /** One of the key's attempts gave up its slot. */
  freed(key: Key): void {
    if (key.lastFinish !== undefined) {
      key.lastFinish = now();
      this.waiting.unblock(key);
    }
    this.keys.rest(key);
  }

  beginRound(): void {
    this.waiting.beginRound();
    this.#order.beginRound();
  }

  endRound(): void {
    this.#order.endRound();
    this.waiting.endRound(this.#order.isInLine);
  }

  /** Applies checked options: all of them, or none if `perKey` or the remote throws. */
  configure(changes: Partial<Options>): void {
    const { limits, perKey, enabled, reserve } = changes;
    const settings = this.#settings;
    if (limits) this.remote?.accept(limits);
    const isNew = (limits ?? perKey ?? enabled ?? reserve) !== undefined;
    const keys = isNew ? this.keys.all().filter((key) => !key.isForgotten) : [];
    const equips = keys.map(({ name, policies }) =>
      this.#equip(name, perKey && name !== undefined ? perKey(name) : policies),
    );
    settings.apply(changes);
    this.#isSimple = this.remote === undefined && settings.reserve === undefined;
    if (perKey) this.#setUp.given(perKey.source);
    if (limits) handOver(this.queue, limits.map(builtInOf), now());
    if (limits) this.queue.setPolicies(limits, Boolean(this.remote));
    for (const [index, key] of keys.entries()) {
      this.#withdraw(key);
      equips[index](key);
      this.tasksChanged(key);
    }
    for (const key of keys) this.keys.rest(key);
    if (!settings.paused && !isNew) return;
    this.#order.standAside();
    this.waiting.forgetBinding();
    if (isNew) this.#onUpdate(this.queue, true);
  }

  readonly #onUpdate = (scope: Scope, shrunk: boolean): void => {
    if (scope !== this.queue) this.waiting.unblock(scope as Key);
    this.waiting.forgetBinding();
    this.remote?.limitsChanged();
    this.listener.updated(shrunk ? scope : undefined);
  };

  #equip(name: string | undefined, policies: readonly Policy[] = []): (key: Key) => void {
    this.remote?.accept(policies, name);
    return (key) => {
      if (key.budgets.length > 0) handOver(key, policies.map(builtInOf), now());
      if (!key.added && !key.health)
        Object.assign(key, this.listener.additionsFor?.(name, [...this.queue.policies, ...policies]));
      key.setPolicies(policies, Boolean(this.remote), this.queue.budgets);
    };
  }

  #checkCost(key: Key, cost: Amounts, hooks: Hooks | undefined): void {
    try {
      const given = [...this.queue.budgets, ...key.budgets].filter(({ policy }) => policy !== key.added);
      this.#setUp.checkCost(given, cost, {
        bounds: { ...this.#settings.maxQueuedCost, ...hooks?.ownUnits },
        isLearning: key.added !== undefined,
        hasPerKey: this.#settings.perKey !== undefined,
        hasKey: key.name !== undefined,
      });
    } catch (error) {
      this.keys.rest(key);
      throw error;
    }
  }

  #wakeGuests({ guests }: Key): void {
    for (const line of guests ?? []) this.waiting.unblock(line);
  }

  #holdOf(scope: Scope, at: number): Wait | undefined {
    const hold = holdWait(scope, at);
    return hold && this.remote ? { ...hold, askIn: this.remote.checkHold(scope, at) } : hold;
  }

  #waitAt(scope: Scope, task: Task<Key>, at: number): Wait | undefined {
    if (this.#settings.reserve !== undefined && this.#settings.enabled) return this.#waitWithReserve(scope, task, at);
    if (scope.isOpen) return undefined;
    return this.#holdOf(scope, at) ?? (this.#settings.enabled ? limitWait(scope, task, 0, this.#order, at) : undefined);
  }

  #waitWithReserve(scope: Scope, task: Task<Key>, at: number): Wait | undefined {
    const share = this.#settings.shareToLeave(task.spec);
    const wait = this.#holdOf(scope, at) ?? limitWait(scope, task, share, this.#order, at);
    if (wait || share === 0 || scope !== this.queue) return wait;
    return slotWait(scope.stats.running, this.#settings.concurrency, share);
  }

  #stop(wait: Wait, at: number): Decision {
    const { budget, ms, leavesReserve = false } = wait;
    this.waiting.stop(wait, budget ? this.#order.joinForQueue(budget, ms, leavesReserve, at) : ms, at);
    return 'stop';
  }

  #block(task: Task<Key>, wait: Wait, at: number): Decision {
    if (!wait.budget) this.#order.leave(task.ofKey);
    // Behind another key, it is woken by that key's leaving, not by the clock.
    const isBehind = wait.budget && !this.#order.joinForKey(wait.budget, task.ofKey, task, wait.leavesReserve ?? false);
    this.waiting.block(task.ofKey, wait, isBehind ? Infinity : wait.ms, at);
    return 'pass';
  }

  #askHealth({ ofKey, spec }: Task<Key>, at: number, isPassedOver: boolean): number | Error | undefined {
    return ofKey.health && this.#settings.enabled ? ofKey.health.ask(spec, at, isPassedOver) : undefined;
  }

  /** Held tasks wait out of line, so that the best probe among them can go first. */
  #waitOutOutage(task: Task<Key>, until: number | Error, at: number): Decision {
    if (typeof until !== 'number') throw until;
    const wait = outageWait(until, at);
    if (task.spec.terms.line || this.keepsOrder(task) || wait.ms <= leastAside(task.ofKey))
      return this.#block(task, wait, at);
    this.waiting.setAside(task.ofKey, until, blockerOf(wait, 0, task.key));
    return until;
  }

  #asideUntil(task: Task<Key>, wait: Wait, at: number): number | undefined {
    const { spec, ofKey } = task;
    if (this.keepsOrder(task)) return undefined;
    const time = (wait.budget?.policy as LearningPolicy | undefined)?.asideUntil?.(spec, at, leastAside(ofKey)) ?? 0;
    if (until(time, at) === 0) return undefined;
    this.waiting.setAside(ofKey, time, blockerOf(wait, 0, ofKey.name));
    return time;
  }

  #withdraw(key: Key): void {
    this.waiting.unblock(key);
    this.#order.leave(key);
  }

  #observeAt(budgets: readonly Budget[], attempt: Observed, result: Outcome['result']): void {
    for (let index = 0; index < budgets.length; index++) {
      if (budgets[index].policy.observe) budgets[index].observe(result, attempt, this.listener.fault);
    }
  }

  /** A policy that throws does not keep the others from their step. */
  #try(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.listener.fault(error);
    }
  }
}
