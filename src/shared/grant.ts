import type { Tenant } from '../limits/scope.js';
import type { Amounts } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Task } from '../task/task.js';
import type { Limit } from './catalog.js';

/** What a grant owes one limit. */
export interface Part {
  readonly limit: Limit;
  amount: number;
  /** The amount that the store is known to have. */
  confirmed: number;
  /** When the charge counts from on the store's clock, as last reported. Text, so that no digit is lost. */
  date: string;
}

/** Hears that the store must be told of a grant. `freesRoom` if tasks that were refused may now fit. */
export type OnGrantChange = (grant: Grant, freesRoom: boolean) => void;

/**
 * One attempt's charges in the shared store. The store holds them from the moment it grants, and dates them only when told
 * that the call has left, or at a deadline by which it must have. So a slow reply can never let a start break a limit.
 * Each report gives the whole state, which makes it safe to send twice.
 */
export class Grant implements Charge {
  readonly next = undefined;
  readonly id: string;
  readonly key: string | undefined;
  readonly cost: Amounts;
  readonly parts: Part[];
  /** The tenant whose limits are among its parts, if any. */
  tenant: Tenant | undefined = undefined;
  /** The share of each limit that it has left unused. */
  share = 0;
  /** After this local time, no task may start on it. */
  validUntil = 0;
  /** The local time by which the call has reached the server. Undefined until it has left. */
  arrivesBy: number | undefined = undefined;
  /** The task that it was asked for, if that one's cost can change. */
  task: Task | undefined = undefined;
  /** When it was first reported with no reply since. */
  unconfirmedSince: number | undefined = undefined;
  holdsSlot = true;
  isCancelled = false;
  /** False for a start on the local share, until the store has been told of its slots. */
  isKnown = true;
  /** Charges to this process's share of the limits, while the store is down. */
  standIns: Charge[] = [];
  readonly #onChange: OnGrantChange;

  constructor(id: string, key: string | undefined, cost: Amounts, limits: Limit[], onChange: OnGrantChange) {
    this.id = id;
    this.key = key;
    this.cost = cost;
    this.parts = limits.map((limit) => {
      const amount = limit.budget.amountOf(cost);
      return { limit, amount, confirmed: amount, date: '0' };
    });
    this.#onChange = onChange;
  }

  get isOpen(): boolean {
    return this.holdsSlot || this.arrivesBy !== -Infinity;
  }

  get isLeased(): boolean {
    return this.parts.some((part) => this.isLeasedOn(part.limit));
  }

  /** Whether the store would let go of its hold on this limit if it were not renewed. */
  isLeasedOn(limit: Limit): boolean {
    return isSlot(limit) ? this.holdsSlot : this.arrivesBy === Infinity;
  }

  depart(at: number, maxTransit: number, now: number): void {
    for (const charge of this.standIns) charge.depart(at, maxTransit, now);
    this.arrivesBy ??= at + maxTransit;
    this.#onChange(this, false);
  }

  land(now: number): void {
    for (const charge of this.standIns) charge.land(now);
    const wasOnItsWay = (this.arrivesBy ?? Infinity) > now;
    this.arrivesBy = -Infinity;
    if (wasOnItsWay) this.#onChange(this, this.standIns.length > 0);
  }

  correct(cost: Amounts, now: number): void {
    for (const charge of this.standIns) charge.correct(cost, now);
    let refunds = false;
    for (const part of this.parts) {
      const amount = part.limit.budget.amountOf(cost);
      refunds ||= amount < part.amount;
      part.amount = amount;
    }
    this.#onChange(this, refunds || this.standIns.length > 0);
  }

  release(now: number): void {
    for (const charge of this.standIns) charge.release(now);
    this.holdsSlot = false;
    if (this.parts.some((part) => isSlot(part.limit))) this.#onChange(this, true);
  }

  cancel(now: number): void {
    for (const charge of this.standIns) charge.cancel(now);
    this.isCancelled = true;
    this.holdsSlot = false;
    this.arrivesBy = -Infinity;
    this.#onChange(this, true);
  }
}

export function isSlot(limit: Limit): boolean {
  return limit.policy.kind === 'concurrency';
}
