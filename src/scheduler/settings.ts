import type { Amounts, Policy } from '../policies/policy.js';
import type { Overflow } from './overflow.js';
import type { RetryRule } from './retry.js';

/** A queue's options after checking. One object for the queue's life: `configure` writes to it. */
export class Settings {
  name: string | undefined = undefined;
  limits: readonly Policy[] = [];
  perKey: ((key: string) => readonly Policy[]) | undefined = undefined;
  concurrency = Infinity;
  maxTransit = 0;
  retry: RetryRule | undefined = undefined;
  timeout = Infinity;
  abortGrace = 0;
  maxWait = Infinity;
  maxQueued = Infinity;
  maxQueuedCost: Amounts | undefined = undefined;
  overflow: Overflow = 'reject';
  paused = false;
  enabled = true;
  keepContext = true;
  signal: AbortSignal | undefined = undefined;
}
