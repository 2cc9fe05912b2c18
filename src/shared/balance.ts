import type { Balance } from '../limits/balance.js';
import type { Limit } from './catalog.js';
import { isSlot } from './grant.js';

/** Rounding noise in what the store has left, and in its times. */
const NOISE = 0.001;

/** The store's figures for a limit, as the same policy would give them in the process. */
export function balanceOf(limit: Limit, [left, resetIn]: [string, string]): Balance {
  const { policy } = limit;
  const exact = Math.max(0, Number(left));
  const rounded = policy.kind === 'spacing' ? Math.floor(exact) : Math.round(exact);
  const remaining = policy.kind === 'spacing' || Math.abs(exact - rounded) < NOISE ** 2 ? rounded : exact;
  return {
    remaining: policy.limit === Infinity ? undefined : remaining,
    resetMs: isSlot(limit) ? undefined : Math.max(0, Math.ceil(Number(resetIn) - NOISE)),
  };
}
