/** The `retry` option after checking. */
export interface RetryRule {
  retries?: number;
  delay?: number;
  factor?: number;
  maxDelay?: number;
  jitter?: boolean;
  when?: (error: unknown, attempt: number) => boolean;
}

/** A task's rule over its queue's, so `retry: 5` on a task keeps the queue's backoff. */
export function retryRuleOf(queue: RetryRule | undefined, task: RetryRule | undefined): RetryRule {
  return { retries: queue || task ? 3 : 0, ...queue, ...task };
}

/** The pause after the given attempt. Jitter takes off up to half, so that tasks that failed together part ways. */
export function backoff(rule: RetryRule, attempt: number): number {
  const { delay = 200, factor = 2, maxDelay = 150 * delay, jitter = true } = rule;
  const full = delay && Math.min(delay * factor ** (attempt - 1), maxDelay, Number.MAX_SAFE_INTEGER);
  return jitter ? full * (1 - Math.random() / 2) : full;
}
