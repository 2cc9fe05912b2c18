import { builtInOf } from '../policies/built-in.js';
import { ONE_CALL } from '../policies/cost.js';
import type { Amounts, Outcome, Policy } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Blocker } from '../task/events.js';
import type { Options, Settings } from '../task/settings.js';
import type { Hooks, Spec } from '../task/spec.js';
import { type Caller, labelOf, type Task } from '../task/task.js';
import { now } from '../time/clock.js';
import type { Timer } from '../time/timer.js';
import { type Answer, GO, type Wait, waitFor } from './answer.js';
import { handOver } from './balance.js';
import { blockerAt, blockerOf, waitTimeout } from './blocker.js';
import type { Budget } from './budget.js';
import { chargeAll, LocalCharge } from './charge.js';
import { misfitOf } from './costs.js';
import { FairOrder } from './fair-order.js';
import { type Gate, type Gated, gatesOf, holdOf, JUST_LOOKING } from './gates.js';
import type { KeyGates } from './key-gates.js';
import { Keys } from './keys.js';
import type { Remote, ScopeId } from './remote.js';
import { Key, lineOf, Scope, scopesOf, type Tenant } from './scope.js';
import { SetUpCheck } from './set-up-check.js';
import { Tenants, type TenantsHost } from './tenants.js';
import { Waiting } from './waiting.js';
import { certainWait, holdWait } from './waits.js';

/** What the limits tell their queue. */
export interface LimitsListener extends Pick<TenantsHost, 'planned'> {
  /** The key's or the tenant's tasks are to be passed over, or no longer. */
  blocked(key: Key, isBlocked: boolean): void;
  /** A shared budget may have room. This can come in the middle of another queue's bookkeeping. */
  wakeSoon(): void;
  /** A policy was updated. If it shrank, `unfit` is its key or the queue, whose waiting tasks may no longer fit. */
  updated(unfit: Scope | undefined): void;
  /** The scope's tasks cannot start before this time. */
  held(scope: Scope, until: number): void;
  /** The gates that a key gets, beside these policies. */
  gatesFor: ((key: Key, others: readonly Policy[]) => KeyGates) | undefined;
  /** A hold has been put on a key, or on the queue. */
  holdAsked: ((key: string | undefined, ms: number) => void) | undefined;
  fault(error: unknown): void;
}

type Observed = { cost: Amounts; startedAt: number };

/**
 * Taking one task out of line and back costs a small part of so many ms. Every task of a backlog may have to do that, so a
 * task steps aside only for a wait longer than this times the backlog.
 */
const MS_PER_ASIDE = 0.5;

const waiterOf = (task: Task<Key>, { who }: Wait): Key => (who === 'tenant' ? (task.ofTenant as Tenant) : task.ofKey);

/** All of one queue's limits and holds. A task is asked about first, and then charged to all of them or to none. */
export class Limits implements Gated {
  readonly queue = new Scope();
  readonly keys: Keys;
  readonly tenants: Tenants;
  readonly waiting: Waiting;
  remote: Remote | undefined = undefined;
  readonly settings: Settings;
  readonly listener: LimitsListener;
  readonly order: FairOrder;
  readonly #gates: Gate[];
  /** Whether it has neither a remote nor a reserve. Kept, because every task asks. */
  #isSimple = true;
  readonly #setUp = new SetUpCheck();

  constructor(settings: Settings, timer: Timer, listener: LimitsListener) {
    this.settings = settings;
    this.listener = listener;
    this.tenants = new Tenants({
      settings,
      planned: listener.planned,
      fault: listener.fault,
      setLimits: (tenant, policies) => {
        const equip = this.#equip(tenant, policies);
        this.#withdraw(tenant);
        equip(tenant);
        this.tasksChanged(tenant);
      },
    });
    this.keys = new Keys(Key, (name) => this.#equip(name, settings.perKey?.(name)), listener.fault);
    this.order = new FairOrder((key) => this.waiting.askAgain(key), listener.wakeSoon);
    this.#gates = gatesOf(this);
    this.waiting = new Waiting(this.queue, timer, (key, isBlocked) => {
      if (isBlocked) listener.blocked(key, true);
      else this.#onUnblock(key);
    });
  }

  /** The key for a new task. Throws, leaving all as it was, if `perKey` does or a unit is unknown. */
  open({ key: name, cost, terms }: Spec, at: number, tenant: Tenant | undefined): Key {
    const key = this.keys.open(name, at);
    if (this.settings.perKey !== undefined) this.#checkName('key', name);
    if (this.settings.perTenant !== undefined) this.#checkName('tenant', terms.tenant);
    if (cost !== ONE_CALL) this.#checkCost(key, tenant, cost, terms.hooks);
    if (terms.gap > 0) key.lastFinish ??= -Infinity;
    return key;
  }

  /** Starts to forget the task's key and tenant, if they are idle. */
  rest({ ofKey, ofTenant }: Task<Key>): void {
    this.keys.rest(ofKey);
    if (ofTenant !== undefined) this.tenants.rest(ofTenant);
  }

  /** Whether there is nothing to ask, charge or keep track of for the task. Most of a plain queue's tasks are so. */
  ignores({ ofKey, ofTenant, spec, extras }: Task<Key>): boolean {
    const isOpen = this.queue.isOpen && ofKey.isOpen && spec.terms.gap === 0 && extras?.place === undefined;
    return isOpen && ofTenant === undefined && this.waiting.isQuiet && this.#isSimple;
  }

  /** The error for a cost that can never fit. */
  misfit(key: Key, cost: Amounts, tenant?: Tenant): Error | undefined {
    const ofTenant = tenant?.hasPlan && this.settings.enabled ? misfitOf(tenant.budgets, cost) : undefined;
    if (key.router !== undefined) return ofTenant ?? key.router.misfit(cost);
    if (!this.settings.enabled) return undefined;
    return ofTenant ?? misfitOf(this.queue.budgets, cost) ?? misfitOf(key.budgets, cost);
  }

  /** The longest of what the task would wait for in this process. Throws if a policy does. */
  waitOf(task: Task<Key>, at: number): Wait | undefined {
    if (this.ignores(task)) return undefined;
    if (task.ofKey.router !== undefined) return task.ofKey.router.waitOf(task, at);
    let longest: Wait | undefined;
    for (let index = 0; index < this.#gates.length; index++) {
      const answer = this.#gates[index](task, at, JUST_LOOKING);
      // A task that is to be rejected waits only for its turn.
      if (answer.is === 'reject') return waitFor('key', 'outage', 0);
      if (answer.is === 'go') continue;
      if (!longest || answer.ms >= longest.ms) longest = answer;
    }
    return longest;
  }

  /**
   * The one question before each attempt, for the task whose turn it is. For a wait, it arranges the wake-up. Throws if a
   * policy does. A pool's key `isPassedOver` while another is in better health.
   */
  ask(task: Task<Key>, at: number, isPassedOver = false): Answer {
    const key = task.ofKey;
    const turn = { leastAside: this.keepsOrder(task) ? Infinity : key.ready * MS_PER_ASIDE, isPassedOver };
    let answer: Answer = GO;
    for (let index = 0; answer === GO && index < this.#gates.length; index++)
      answer = this.#gates[index](task, at, turn);
    if (answer.is === 'wait') this.#arrange(task, answer, at);
    if (answer.is !== 'go') return answer;
    this.order.served(key);
    if (task.ofTenant !== undefined) this.order.served(task.ofTenant);
    key.hadTurn = true;
    return answer;
  }

  /** Charges all of the task's local limits, onto the chain of its `grant`. If a policy throws, none stays charged. */
  charge({ ofKey, ofTenant, spec }: Task<Key>, at: number, grant: Charge | undefined): Charge | undefined {
    if (!this.settings.enabled) return grant;
    let chain = grant;
    if (this.queue.localBudgets.length > 0)
      chain = chargeAll(this.queue.localBudgets, spec, at, chain, this.listener.fault);
    if (ofKey.localBudgets.length > 0) chain = chargeAll(ofKey.localBudgets, spec, at, chain, this.listener.fault);
    if (ofTenant !== undefined) chain = chargeAll(ofTenant.localBudgets, spec, at, chain, this.listener.fault);
    if (ofKey.health) chain = ofKey.health.start(spec, at, chain);
    return ofKey.lessons ? ofKey.lessons.start(spec, at, chain) : chain;
  }

  /** Corrects an attempt's charges from one cost to another. Throws on an unknown unit among those `named`. */
  correct(
    { spec, ofTenant }: Task<Key>,
    name: string | undefined,
    charges: Charge | undefined,
    before: Amounts,
    named: Amounts,
  ): Amounts {
    const at = now();
    // After the attempt's end, as when a streamed reply reports its usage, the key may have been forgotten.
    const key = this.keys.open(name, at);
    this.#checkCost(key, ofTenant, named, spec.terms.hooks, before);
    const cost = { ...before, ...named };
    const corrected = new Set<Budget>();
    for (let charge = charges; charge; charge = charge.next) {
      corrected.add((charge as LocalCharge).budget);
      this.#try(() => charge?.correct(cost, at));
    }
    // A limit that was made after the attempt began is charged only an increase.
    function chargeNewer({ localBudgets }: Scope): void {
      for (const budget of charges ? localBudgets : []) {
        const increase = corrected.has(budget) ? 0 : budget.amountOf(cost) - budget.amountOf(before);
        if (increase > 0 && !budget.policy.release)
          new LocalCharge(budget, spec, now(), undefined, increase).land(now());
      }
    }
    chargeNewer(key);
    if (ofTenant?.isForgotten) this.tenants.withPlan(ofTenant.name as string).then(chargeNewer, () => {});
    else if (ofTenant) chargeNewer(ofTenant);
    this.keys.rest(key);
    return cost;
  }

  /** Tells the policies that learn how an attempt ended. */
  observe(key: Key, tenant: Tenant | undefined, attempt: Observed, result: Outcome['result']): void {
    if (tenant !== undefined) this.#observeAt(tenant.budgets, attempt, result);
    this.#observeAt(this.queue.budgets, attempt, result);
    this.#observeAt(key.budgets, attempt, result);
  }

  /** Holds a key, or the whole queue. A hold is never shortened. */
  hold(name: string | undefined, at: number, ms: number): void {
    const key = name === undefined ? undefined : this.keys.open(name, at);
    const scope = key ?? this.queue;
    scope.heldFor = Math.max(ms, holdWait(scope, at)?.ms ?? 0);
    scope.holdEndsAt = at + scope.heldFor;
    this.remote?.hold(name, ms);
    this.listener.holdAsked?.(name, ms);
    if (key) {
      this.#withdraw(key);
      this.keys.rest(key);
    } else this.order.standAside();
    this.listener.held(scope, scope.holdEndsAt);
  }

  /** The keys whose holds, lessons and outages a reset of the scope ends. On an HTTP queue, the queue's ends all. */
  keysResetWith(scope: Scope): Key[] {
    if (scope !== this.queue) return [scope as Key];
    return this.listener.gatesFor ? this.keys.all().filter((key) => !key.isForgotten) : [this.keys.keyless];
  }

  /** Ends the scope's hold in this process. */
  lift(scope: Scope): void {
    scope.holdEndsAt = 0;
    this.#onUpdate(scope, false);
  }

  /** The end of the holds that are known to apply to the task. */
  holdEndsAt(task: Task<Key>, at: number): number {
    if (task.ofKey.router) return task.ofKey.router.holdsEnd(task, at);
    const known = this.remote?.knownWait(task, at);
    const answers = [holdOf(this, this.queue, at), holdOf(this, task.ofKey, at), known ?? GO];
    return at + Math.max(...answers.map((answer) => (answer.is === 'wait' && answer.by === 'hold' ? answer.ms : 0)));
  }

  /** The time before which the rate limits are sure to keep the task from starting. */
  limitedUntil(task: Task<Key>, at: number): number {
    const { spec } = task;
    const share = this.settings.shareToLeave(spec);
    const scopes = this.settings.enabled ? scopesOf(this.queue, task) : [];
    return at + Math.max(0, ...scopes.map((scope) => certainWait(scope, spec, share, at)));
  }

  /** Such a task waits in line, where another would step aside and let others pass. */
  keepsOrder({ spec, keepsPlace }: Task<Key>): boolean {
    return keepsPlace || this.settings.keepsOrder(spec);
  }

  /** Whether a cap of one makes the key's tasks reach their server in order. */
  runsOneAtATime(key: Key): boolean {
    const isCapOfOne = ({ policy, builtIn }: Budget): boolean => policy.perTask === true && builtIn?.limit === 1;
    return this.settings.concurrency === 1 || this.queue.budgets.some(isCapOfOne) || key.budgets.some(isCapOfOne);
  }

  /** What the next task of the key, or of the queue, waits for. At constant cost: from what was last asked. */
  blockerOf(key: Key | undefined, at: number, hasFreeSlot: boolean, first?: Task<Key>): Blocker | undefined {
    const { blocked, asideUntil, asideFor } = this.waiting;
    const { stats, ready } = key ?? this.queue;
    if (this.settings.paused) return { reason: 'pause' };
    const own = blockerAt(key, at) ?? blockerAt(this.queue, at);
    if (stats.size === 0) return own?.reason === 'hold' ? own : undefined;
    if (ready === 0) return asideUntil > at ? { ...asideFor, ms: Math.ceil(asideUntil - at) } : { reason: 'delay' };
    if (own || !hasFreeSlot) return own ?? { reason: 'concurrency' };
    // A key's first task may wait for its tenant, or a tenant's for its key. Otherwise it is a retry that keeps its place.
    const other = first && (key === first.ofKey ? first.ofTenant : first.ofKey);
    return blockerAt(key ? other : blocked.first, at) ?? (key ? undefined : { reason: 'delay' });
  }

  /** The error for a task that has not started within `maxWait`. It says what the task was waiting for. */
  waitError(caller: Caller<Key>, maxWait: number): Error {
    const { task } = caller;
    const { paused, slots, name } = this.settings;
    const at = now();
    let wait = this.remote?.knownWait(task, at);
    this.#try(() => {
      const local = this.waitOf(task, at);
      if (local && !(wait && wait.ms < Infinity && wait.ms > local.ms)) wait = local;
    });
    const blocker =
      wait && wait.ms < Infinity && !paused
        ? blockerOf(wait, wait.ms, wait.who === 'queue' ? undefined : waiterOf(task, wait))
        : this.blockerOf(task.ofKey, at, this.queue.stats.running < slots, task);
    return waitTimeout(maxWait, blocker, wait, labelOf(caller, name));
  }

  /** The task began to wait, became ready, or `isLeaving` its place. */
  taskMoved(task: Task<Key>, isLeaving: boolean): void {
    // A retry that keeps its place stops the tasks behind it, so they must not keep a place in line for a budget.
    const leaving = isLeaving || task.keepsPlace ? task : undefined;
    this.tasksChanged(task.ofKey, leaving);
    if (task.ofTenant !== undefined) this.tasksChanged(task.ofTenant, leaving);
  }

  /** The waiting tasks of one key or tenant have changed, so it is asked anew. */
  tasksChanged(key: Key, leaving?: Task<Key>): void {
    this.waiting.askAgain(key);
    key.router?.tasksChanged();
    if (leaving && (key.ready === 0 || leaving.keepsPlace || key.inLine?.task === leaving)) this.order.leave(key);
    if (leaving && key.ready === 0) this.remote?.withdraw(key);
    key.watchIfWaiting(this.#onUpdate);
    this.queue.watchIfWaiting(this.#onUpdate);
  }

  /** One of the key's attempts gave up its slot. */
  freed(key: Key): void {
    if (key.lastFinish !== undefined) {
      key.lastFinish = now();
      this.waiting.askAgain(key);
    }
    // What the attempt has taught may have ended a learned wait.
    if (key.wait?.by === 'limit' && !key.wait.budget) this.waiting.askAgain(key);
    this.keys.rest(key);
  }

  beginRound(): void {
    this.waiting.beginRound();
    this.order.beginRound();
  }

  endRound(): void {
    this.order.endRound();
    this.waiting.endRound(this.order.isInLine);
  }

  /** Applies checked options: all of them, or none if `perKey` or the remote throws. */
  configure(changes: Partial<Options>): void {
    const { limits, perKey, perTenant, enabled, reserve } = changes;
    const settings = this.settings;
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
    for (const tenant of isNew || perTenant ? this.tenants.all() : []) {
      if (perTenant) this.tenants.replan(tenant);
      this.#withdraw(tenant);
    }
    if (!settings.paused && !isNew) return;
    this.order.standAside();
    this.waiting.forgetBinding();
    if (isNew) this.#onUpdate(this.queue, true);
  }

  readonly #onUpdate = (scope: Scope, shrunk: boolean): void => {
    if (scope !== this.queue) this.waiting.askAgain(scope as Key);
    this.waiting.forgetBinding();
    this.remote?.limitsChanged();
    this.listener.updated(shrunk ? scope : undefined);
  };

  #equip(name: ScopeId, policies: readonly Policy[] = []): (key: Key) => void {
    this.remote?.accept(policies, name);
    return (key) => {
      if (key.budgets.length > 0) handOver(key, policies.map(builtInOf), now());
      if (!key.lessons && key.who === 'key')
        Object.assign(key, this.listener.gatesFor?.(key, [...this.queue.policies, ...policies]));
      key.setPolicies(policies, Boolean(this.remote), this.queue.budgets);
    };
  }

  #checkName(option: 'key' | 'tenant', name: string | undefined): void {
    if (this.settings.enabled && this.remote === undefined)
      this.#setUp.checkName(option, name, this.queue.budgets.length > 0);
  }

  /** The costs of a tenant that has no plan yet are checked when that comes. A correction is of the cost `before`. */
  #checkCost(key: Key, tenant: Tenant | undefined, cost: Amounts, hooks: Hooks | undefined, before?: Amounts): void {
    const { fairBy, maxQueuedCost, perKey, perTenant } = this.settings;
    if (tenant?.hasPlan === false) return;
    try {
      if (tenant && fairBy !== 'calls') this.#setUp.checkFairBy(fairBy, { ...before, ...cost });
      const budgets = scopesOf(this.queue, { ofKey: key, ofTenant: tenant }).flatMap((scope) => scope.budgets);
      this.#setUp.checkCost(budgets, cost, {
        bounds: { ...(fairBy !== 'calls' && { [fairBy]: 0 }), ...maxQueuedCost, ...hooks?.ownUnits },
        isLearning: key.lessons?.isLearning === true,
        hasPerKey: (perKey ?? perTenant) !== undefined,
        hasKey: (perKey && key.name) !== undefined || (perTenant && tenant) !== undefined,
      });
    } catch (error) {
      this.keys.rest(key);
      throw error;
    }
  }

  /** Asks the key or tenant again, and those whose waits depended on it. */
  #onUnblock(key: Key): void {
    const { waitsAt } = key;
    this.order.reconsider(key);
    // A key's own tasks and its pools take turns at being first.
    if (key.hadTurn) this.#wakeGuests(key);
    this.listener.blocked(key, false);
    this.#wakeGuests(key);
    // A tenant is woken only where it stands in line with others, since this key's task may outrank them.
    if (waitsAt && (waitsAt.who === 'key' || (waitsAt.inLine?.budget.users ?? 0) > 1)) this.waiting.askAgain(waitsAt);
  }

  #wakeGuests({ guests }: Key): void {
    for (const line of guests ?? []) this.waiting.askAgain(line);
  }

  /** Sees to it that whoever waits is asked again in time. The scheduler takes a task that steps aside out of line. */
  #arrange(task: Task<Key>, wait: Wait, at: number): void {
    const { order, waiting } = this;
    const { who, by, ms, budget, leavesReserve = false } = wait;
    const key = waiterOf(task, wait);
    if (who === 'queue') waiting.stop(wait, budget ? order.joinForQueue(budget, ms, leavesReserve, at) : ms, at);
    else if (who === 'task' && !task.isStandIn) {
      if (wait.throttles) waiting.setAside(key, at + ms, blockerOf(wait, 0, key));
    } else if (ms > 0 && !key.wait) {
      key.waitsAt = who === 'tenant' ? lineOf(task) : task.ofTenant;
      if (!budget) order.leave(key);
      // Behind another key, it is woken by that key's leaving, not by the clock.
      const isBehind = budget && !order.joinForKey(budget, key, task, leavesReserve);
      waiting.block(key, wait, isBehind ? Infinity : ms, at);
    }
    if (by === 'hold' && who !== 'task') this.listener.held(who === 'key' ? key : this.queue, at + ms);
  }

  #withdraw(key: Key): void {
    this.waiting.askAgain(key);
    this.order.leave(key);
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
