import { Health, type HealthHost } from './health.js';

/** So many keys are remembered as having answered. */
const MOST_KNOWN = 10_000;

/** Gives a function that makes the `Health` of each key of one queue. */
export function healthOfKeys(
  settings: Pick<HealthHost, 'rule' | 'maxRetryAfter' | 'callOf'>,
  listener: {
    down(key: string | undefined, error: unknown): void;
    up(key: string | undefined, duration: number): void;
  },
): (key: string | undefined) => Health {
  const keys = new Set<string | undefined>();
  const pools = new WeakSet<object>();
  return (key) =>
    new Health({
      ...settings,
      hasAnswered: (pool) => keys.has(key) || (pool !== undefined && pools.has(pool)),
      answered(pool) {
        if (pool) pools.add(pool);
        if (keys.add(key).size > MOST_KNOWN) keys.delete(keys.values().next().value);
      },
      down: (error) => listener.down(key, error),
      up: (duration) => listener.up(key, duration),
    });
}
