// The line of queues and limiters that wait for one budget. Whoever has gone longest without a start goes first.
import { Heap } from '../collections/heap.js';
import { processWide } from '../process-wide.js';
import type { Budget, Waiter } from './budget.js';

/** Lower is older. */
export function drawTicket(): number {
  return ++processWide('tickets', () => ({ last: 0 })).last;
}

/** Above any ticket, and small enough for sums with one to be exact. */
const LAST = 2 ** 50;

/** Whoever must leave a reserve stands behind all others, or it would keep urgent tasks from using the reserve. */
export function rankOf(ticket: number, leavesReserve: boolean): number {
  return leavesReserve ? LAST + ticket : Math.min(ticket, LAST);
}

/** Whether another has the turn. Without a ticket, the rank is that of `Infinity`. */
export function isBehind({ line }: Budget, own: Waiter | undefined, rank: number): boolean {
  return line?.first !== undefined && line.first !== own && line.first.sortKey < rank;
}

export function stand(budget: Budget, waiter: Waiter, rank: number): void {
  if (waiter.sortKey > LAST !== rank > LAST) stepOut(budget, waiter);
  budget.line ??= new Heap();
  if (waiter.heapIndex < 0) budget.line.set(waiter, rank);
}

/** The first passes the word on as it leaves. */
export function stepOut(budget: Budget, waiter: Waiter): void {
  const wasFirst = budget.line?.first === waiter;
  budget.line?.remove(waiter);
  if (wasFirst) budget.wake();
}
