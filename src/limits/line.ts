// The line of queues and limiters that wait for one budget. Whoever has gone longest without a start goes first.
import { Heap } from '../collections/heap.js';
import { processWide } from '../process-wide.js';
import type { Budget, Waiter } from './budget.js';

/** Lower is older. */
export function drawTicket(): number {
  return ++processWide('tickets', () => ({ last: 0 })).last;
}

/** Whether another has the turn. Without a ticket, pass `Infinity`. */
export function isBehind({ line }: Budget, own: Waiter | undefined, ticket: number): boolean {
  return line?.first !== undefined && line.first !== own && line.first.sortKey < ticket;
}

export function stand(budget: Budget, waiter: Waiter, ticket: number): void {
  budget.line ??= new Heap();
  if (waiter.heapIndex < 0) budget.line.set(waiter, ticket);
}

/** The first passes the word on as it leaves. */
export function stepOut(budget: Budget, waiter: Waiter): void {
  const wasFirst = budget.line?.first === waiter;
  budget.line?.remove(waiter);
  if (wasFirst) budget.wake();
}
