import { SweptMap } from '../collections/swept-map.js';

const LEAST_STEP = 20;
/** So many jobs of a new backlog come back within two waits, in case the limit turns out looser than it looks. */
const SCOUTS = 20;
/** The longest that jobs are spread over where no rate is known. */
const LONGEST_SPREAD = 60_000;

/** A job that is handed back. */
export interface Leaving {
  /** The key whose limit it waits for, or undefined for the queue's. */
  scope: string | undefined;
  /** BullMQ's: lower is more urgent. */
  priority: number;
  wait: number;
  /** The ms of its limits' rates that it takes up; 0 if there is no rate. */
  share: number;
  /** How often it has been fetched, from 1. */
  fetches: number;
}

interface Line {
  /** When the latest of them returns, by the rate and as one of the first. */
  byRate: number;
  early: number;
  count: number;
}

/** Picks when jobs that are handed back return: each about when its turn comes, the urgent ones ahead of the others. */
export class ReturnTimes {
  readonly #lines = new SweptMap<string | undefined, Map<number, Line>>();

  /** How long the more urgent jobs of the scope that were handed back may still need the limit. */
  urgentFor(scope: string | undefined, priority: number): number {
    const ends = [...(this.#lines.get(scope) ?? [])].map(([other, line]) => (other < priority ? line.byRate : 0));
    return Math.max(0, Math.max(0, ...ends) - Date.now());
  }

  /** An epoch in ms. */
  next({ scope, priority, wait, share, fetches }: Leaving): number {
    const now = Date.now();
    const soonest = now + wait;
    const line = this.#lineOf(scope, priority, now);
    const inTurn = Math.max(soonest, line.byRate);
    // At first twice as fast as the rate, since refunds may make room.
    line.byRate = inTurn + (fetches === 1 ? share / 2 : share);
    if (share > 0 && (fetches > 1 || ++line.count > SCOUTS)) return Math.ceil(inTurn);

    const step = Math.max(LEAST_STEP, wait / 100);
    const spread = Math.max(wait, Math.min(1000 * 2 ** (fetches - 1), LONGEST_SPREAD));
    const early = Math.max(soonest, line.early + step / 2) + Math.random() * step;
    // A long backlog would otherwise be put off ever further, past the time that it could run.
    if (early > soonest + spread) return Math.ceil(soonest + Math.random() * spread);
    line.early = early;
    return Math.ceil(early);
  }

  #lineOf(scope: string | undefined, priority: number, now: number): Line {
    const isOver = (line: Line): boolean => Math.max(line.byRate, line.early) < now;
    this.#lines.sweepIfGrown((lines) => [...lines.values()].every(isOver));
    const lines = this.#lines.get(scope) ?? new Map<number, Line>();
    for (const [other, line] of lines) if (isOver(line)) lines.delete(other);
    const line = lines.get(priority) ?? { byRate: 0, early: 0, count: 0 };
    this.#lines.set(scope, lines.set(priority, line));
    return line;
  }
}
