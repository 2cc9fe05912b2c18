import type { Visit, Visitor } from './visit.js';

/** A streak shows an outage once chance gives it less than these odds, and it has at least so many calls. */
const ODDS = 1e-7;
const FEWEST = 5;
/** The share of failures is smoothed over so many new items. */
const SMOOTHED_OVER = 30;
/** A server that fails more than this is taken to fail just this share, so a streak of 530 always shows an outage. */
const HIGHEST_SHARE = 0.97;

/** In a pool, a call that one key has failed and then answered another after, says nothing of the next key. */
function isSingledOutElsewhere({ firstFailed, visit }: Visitor): boolean {
  return (
    firstFailed !== undefined &&
    firstFailed.health !== visit?.health &&
    firstFailed.health.lastAnswered > firstFailed.number
  );
}

/**
 * The requests that have failed since the last answer, at one key or one endpoint, held against chance. Where a tenth of
 * the items fail while the server is up, it takes 7 in a row to show an outage. Where half do, it takes 24.
 */
export class Streak {
  /** The share of new items that has lately failed while the server was up. */
  chance: number;
  /** The numbers of its first and last requests. */
  first = Infinity;
  last = -Infinity;
  length = 0;
  /** Each call in it, with the number of its request if its item was new. */
  readonly #calls = new Map<Visitor, number | undefined>();
  /** Such numbers from streaks that the slow answer to an earlier request has ended. They may yet be the start of an outage. */
  readonly #unjudged: number[] = [];

  constructor(chance = 0) {
    this.chance = chance;
  }

  get endpoints(): string[] {
    return [...this.#calls.keys()].map(({ endpoint }) => endpoint);
  }

  /** Whom it holds: nobody, the calls for the items in it, or all. */
  get reach(): 'nobody' | 'items' | 'all' {
    const needed = this.#needed;
    // Failures come back sooner than answers, so at a slow server a few in a hundred would otherwise look like a streak.
    if (this.#calls.size < needed || 2 * this.length <= this.last - this.first) return 'nobody';
    for (const call of this.#calls.keys()) if (isSingledOutElsewhere(call)) this.#calls.delete(call);
    return this.#newItems.length >= needed ? 'all' : this.#calls.size >= needed ? 'items' : 'nobody';
  }

  add({ call, number }: Visit, isNewItem: boolean): void {
    this.first = Math.min(this.first, number);
    this.last = Math.max(this.last, number);
    this.length++;
    const isNeeded = this.#calls.size < this.#needed || (isNewItem && this.#newItems.length < this.#needed);
    if (isNeeded && !this.#calls.has(call)) this.#calls.set(call, isNewItem ? number : undefined);
  }

  /** A new item has been answered, or has failed although a later request was answered. */
  count(hasFailed: boolean): void {
    this.chance += (Number(hasFailed) - this.chance) / SMOOTHED_OVER;
  }

  /** An answer has come. What showed an outage counts as chance too, so a server that fails most calls is soon known as such. */
  end(answered: number): void {
    const unjudged = this.#unjudged;
    if (this.length > 0) {
      unjudged.push(...this.#newItems);
      this.#calls.clear();
      [this.first, this.last, this.length] = [Infinity, -Infinity, 0];
    }
    for (; (unjudged[0] ?? Infinity) < answered; unjudged.shift()) this.count(true);
  }

  get #needed(): number {
    return Math.max(FEWEST, Math.ceil(Math.log(ODDS) / Math.log(Math.min(this.chance, HIGHEST_SHARE))));
  }

  get #newItems(): number[] {
    return [...this.#calls.values()].filter((number) => number !== undefined);
  }
}
