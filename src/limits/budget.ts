import { invalid } from '../checks.js';
import { Heap, type HeapItem } from '../collections/heap.js';
import { type Linked, List } from '../collections/list.js';
import { type BuiltInPolicy, builtInOf, type Holder } from '../policies/built-in.js';
import { amountIn, slack } from '../policies/cost.js';
import type { Amounts, Outcome, Policy, PolicyTask } from '../policies/policy.js';
import { processWide } from '../process-wide.js';
import { now as clock, wentBack } from '../time/clock.js';

/** A queue in line for a budget, sorted by how long it has gone without a start. */
export interface Waiter extends HeapItem {
  /** Asks again soon. Runs no user code. */
  wake(): void;
}

/** A queue or key with waiting tasks, which must hear of updates. */
export interface Watcher extends Linked<Watcher> {
  changed(shrunk: boolean): void;
}

/** A charge that is made but not yet dated. */
export interface Held {
  readonly amount: number;
  state: string | Transit | number;
  /** The budget's `era` when the charge was dated. */
  era: number;
}

/** A held charge, sorted by the latest date that it can get. */
export interface Transit extends HeapItem {
  readonly charge: Held;
}

/** The one budget of a policy object, however many queues and keys use it. */
export function budgetOf(policy: Policy): Budget {
  // A built-in policy keeps its own: a weak map would slow down a queue with very many keys.
  const builtIn = builtInOf(policy);
  if (builtIn) {
    builtIn.holder ??= new Budget(builtIn);
    return builtIn.holder as Budget;
  }
  const budgets = processWide('policyBudgets', () => new WeakMap<Policy, Budget>());
  const budget = budgets.get(policy) ?? new Budget(policy);
  budgets.set(policy, budget);
  return budget;
}

/**
 * What the users of one policy have in common: the charges that are on their way, and who waits for it. Holding
 * charges here, outside the policy's arithmetic, is what makes `maxTransit` work for every policy.
 */
export class Budget implements Holder {
  policy: Policy;
  builtIn: BuiltInPolicy | undefined;
  readonly unit: string;
  /** The sum of the charges that are made but not yet dated. */
  held = 0;
  /** How many queues and keys have ever been given this policy. */
  users = 0;
  /** The key, if only one has ever been given it. */
  owner: string | undefined = undefined;
  /** Goes up when its balance is set. Earlier charges are then no longer corrected. */
  era = 0;
  /** Whether it has made a task wait since the last outcome. */
  limiting = false;
  /** Only queues that wait are in here or among the watchers, so a policy keeps no finished queue alive. */
  line: Heap<Waiter> | undefined = undefined;
  readonly watchers = new List<Watcher>();
  #heldCount = 0;
  #inTransit: Heap<Transit> | undefined;
  #lastDate = -Infinity;
  /** When a charge last went into transit. */
  #leftAt = -Infinity;
  #knownCapacity: number;

  constructor(policy: Policy) {
    this.policy = policy;
    this.builtIn = builtInOf(policy);
    this.unit = policy.unit ?? 'calls';
    this.#knownCapacity = this.capacity;
    policy.onChange?.(() => this.changed());
  }

  get capacity(): number {
    return this.policy.capacity ?? Infinity;
  }

  amountOf(cost: Amounts): number {
    return this.policy.perTask ? 1 : amountIn(cost, this.unit);
  }

  /** What must be free for the amount to go and leave this share unused. If that is too much, all must be. */
  roomFor(amount: number, share: number): number {
    if (share === 0 || amount === 0 || this.capacity === Infinity) return amount;
    return Math.max(amount, Math.min(amount + share * this.capacity, this.capacity));
  }

  canEverFit(cost: Amounts): boolean {
    const capacity = this.capacity;
    return this.amountOf(cost) <= capacity + slack(capacity);
  }

  /** The policy's answer, with the held charges counted. */
  waitFor(amount: number, now: number, task: PolicyTask): number {
    this.settle(now);
    const total = amount + this.held;
    const wait = this.held === 0 || this.#mayFit(total) ? this.policy.waitFor(total, now, task) : Infinity;
    if (typeof wait !== 'number' || Number.isNaN(wait)) throw invalid("A policy's waitFor()", 'a number of ms', wait);
    if (wait <= 0) return 0;
    return wait === Infinity || this.builtIn?.fades ? Math.min(wait, this.#nextDate() - now) : wait;
  }

  hold(amount: number): void {
    this.held += amount;
    this.#heldCount++;
  }

  /** Dates a held charge at `deadline`, unless it is dated sooner. No timer is needed: asking settles what is due. */
  dateBy(charge: Held, deadline: number, now: number): void {
    this.#leftAt = now;
    this.#inTransit ??= new Heap();
    charge.state = { sortKey: deadline, heapOrder: 0, heapIndex: -1, charge };
    this.#inTransit.set(charge.state, deadline);
  }

  /** Ends a hold and charges the policy. */
  date(charge: Held, at: number, now = at): void {
    if (typeof charge.state === 'object') this.#inTransit?.remove(charge.state);
    this.held = --this.#heldCount === 0 ? 0 : this.held - charge.amount;
    // A task started from inside another is dated first. A date past `now` is from a clock that was swapped for a fake.
    this.#lastDate = Math.max(at, Math.min(this.#lastDate, now));
    charge.state = this.#lastDate;
    charge.era = this.era;
    if (charge.amount > 0) this.policy.charge(charge.amount, this.#lastDate);
  }

  /** Dates the held charges whose deadline has come. */
  settle(now: number): void {
    const back = this.builtIn?.follow(now) ?? this.#follow(now);
    this.#lastDate -= back;
    if (this.#inTransit !== undefined) this.#settleTransits(this.#inTransit, back, now);
  }

  correct(change: number, chargedAt: number, now: number): void {
    if (change > 0) this.#lastDate = now;
    if (this.policy.adjust) this.policy.adjust(change, chargedAt, now);
    else if (change > 0) this.policy.charge(change, now);
  }

  /** Dates the calls that are on their way, and ends all corrections, so that a new balance stands as it is set. */
  closeAccounts(now: number): void {
    this.settle(now);
    while (this.#inTransit?.first) this.date(this.#inTransit.first.charge, now);
    this.era++;
  }

  /** An unused policy takes over its history. If nobody else has it, that one also gets its running and held charges. */
  handTo(policy: BuiltInPolicy, now: number): void {
    const old = this.builtIn as BuiltInPolicy;
    this.settle(now);
    if (this.users === 1 || !this.policy.release) policy.inherit(old, now);
    if (this.users > 1) {
      if (this.held > 0) policy.charge(this.held, now);
      return;
    }
    [old.holder, policy.holder] = [undefined, this];
    this.policy = this.builtIn = policy;
    this.#knownCapacity = this.capacity;
  }

  /** Tells a policy that learns how an attempt ended. */
  observe(
    result: Outcome['result'],
    { cost, startedAt }: { cost: Amounts; startedAt: number },
    fault: (error: unknown) => void,
  ): void {
    const { limiting } = this;
    this.limiting = false;
    try {
      this.policy.observe?.({ result, amount: this.amountOf(cost), startedAt, limiting }, clock());
    } catch (error) {
      fault(error);
    }
  }

  /** When it may be forgotten, or should be asked again. */
  freshAt(now: number): number {
    this.settle(now);
    if (this.#heldCount > 0) return this.#inTransit?.first?.sortKey ?? now + 1;
    return this.policy.freshAt?.() ?? (this.policy.release ? -Infinity : Infinity);
  }

  /** Tells the first queue in line that there may be room. It passes the word on as it leaves. */
  wake(): void {
    this.line?.first?.wake();
  }

  changed(): void {
    const shrunk = this.capacity < this.#knownCapacity;
    this.#knownCapacity = this.capacity;
    this.wake();
    for (const watcher of this.watchers.toArray()) watcher.changed(shrunk);
  }

  /** How far the clock went back, for a user's policy. A built-in one works that out itself. */
  #follow(now: number): number {
    const back = wentBack(this.#leftAt, now);
    this.#leftAt -= back;
    return back;
  }

  #settleTransits(inTransit: Heap<Transit>, back: number, now: number): void {
    if (back > 0) for (const transit of inTransit.items) transit.sortKey -= back;
    for (let due = inTransit.first; due && due.sortKey <= now; due = inTransit.first) {
      this.date(due.charge, due.sortKey, now);
    }
  }

  #mayFit(total: number): boolean {
    const { capacity } = this;
    // A fractional limit may have carried enough over for one more.
    return capacity < Infinity && total <= capacity + (Number.isInteger(capacity) ? slack(capacity) : 1);
  }

  #nextDate(): number {
    return this.#inTransit?.first?.sortKey ?? Infinity;
  }
}
