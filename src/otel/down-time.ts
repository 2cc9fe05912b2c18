import { now } from '../time/clock.js';

type Key = string | undefined;

/** A queue forgets a key that is down and has been idle for so many ms, and then tells of no end. */
const FORGOTTEN_AFTER = 600_000;

/** Adds up the time for which each of a queue's keys has been down, the outages that are going on included. */
export class DownTime {
  readonly #hasTasks: (key: Key) => boolean;
  readonly #down = new Map<Key, { since: number; usedAt: number }>();
  #past = 0;

  constructor(hasTasks: (key: Key) => boolean) {
    this.#hasTasks = hasTasks;
  }

  get ms(): number {
    const at = now();
    for (const [key, outage] of this.#down) {
      if (this.#hasTasks(key)) outage.usedAt = at;
      if (at > outage.usedAt + FORGOTTEN_AFTER) this.up(key);
    }
    return [...this.#down.values()].reduce((sum, { since }) => sum + at - since, this.#past);
  }

  down(key: Key): void {
    this.up(key);
    this.#down.set(key, { since: now(), usedAt: now() });
  }

  used(key: Key): void {
    const outage = this.#down.get(key);
    if (outage) outage.usedAt = now();
  }

  up(key: Key): void {
    const outage = this.#down.get(key);
    if (outage) this.#past += Math.min(now(), outage.usedAt + FORGOTTEN_AFTER) - outage.since;
    this.#down.delete(key);
  }
}
