/** One of a server's limits. What the server did not say is absent. */
export interface Quota {
  name?: string;
  limit?: number;
  remaining?: number;
  /** The ms until its window ends or, for OpenAI and Anthropic, until it is full again. */
  resetMs?: number;
}

/** A quota, with what its dialect implies. */
export interface Reading extends Quota {
  /** What it counts, if not requests. */
  unit?: string;
  /** The quota fills continuously, and `resetMs` is when it will be full. */
  refills?: boolean;
  /** The quota's name tells it from the host's other quotas, each of which is for some of the routes. */
  scoped?: boolean;
  /** Finds the part of a path that has a quota of this name to itself. */
  partition?: RegExp;
  /** The reset is a time in whole seconds, read against a `Date` in whole seconds: up to two seconds late. */
  isCoarse?: boolean;
}

/** By how many ms the reset may have been rounded. */
export function roundingOf({ isCoarse, resetMs = 0 }: Reading): number {
  return isCoarse ? 2000 : resetMs % 1000 === 0 ? 1000 : 1;
}
