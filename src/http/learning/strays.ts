import type { Proof, Trial } from './history.js';

/** A limit alone leaves fewer strays than this. With more, an expected closing needs longer odds. */
const FEW = 3;
const MOST_KEPT = 64;
const ODDS = { amidFew: 2.5, amidMany: 5 };
/** A limit that had begun to refuse would refuse again within so many attempts. */
const CALM = 20;
/** A bucket that is barely overdrawn may look like chance too, so the sign holds only for so many attempts. */
const REMEMBERED = 300;

/** The refusals that were put down to chance and began no closing. They decide what it takes to believe in one. */
export class Strays {
  #latest: Trial[] = [];
  /** The attempts that have left while the server was open, and their count at the latest stray of this opening. */
  #sent = 0;
  #sentAtStray = Infinity;
  /** Their count when a stray was last followed by a calm. */
  #sentAtCalm = -Infinity;

  /** Whether the server has lately refused a request and then stayed open, though nothing slowed down. */
  get showChance(): boolean {
    return this.#sent - this.#sentAtCalm < REMEMBERED;
  }

  add(trial: Trial): void {
    this.#latest = [...this.#latest.slice(1 - MOST_KEPT), trial];
    this.#sentAtStray = this.#sent;
  }

  /** An attempt has left while the server is open. */
  sent(): void {
    if (this.#sent++ === this.#sentAtStray + CALM) this.#sentAtCalm = this.#sent;
  }

  /** A closing that began with this trial has ended. It explains the later strays, and half of the rest are forgotten. */
  fade(first: Trial): void {
    const earlier = this.#latest.filter(({ sentAt }) => sentAt <= first.sentAt);
    this.#latest = earlier.slice(Math.ceil(earlier.length / 2));
    this.#sentAtStray = Infinity;
  }

  /**
   * What shows a closing that is expected. Where chance is rare, any one refusal is at long odds, and would keep up a
   * false rate for ever. So a second is awaited, unless that would cost another stated wait.
   */
  proofOfClosing(isWaitStated: boolean): Proof {
    const odds = this.#latest.length < FEW ? ODDS.amidFew : ODDS.amidMany;
    return { odds, refusals: this.showChance && !isWaitStated ? 2 : 1 };
  }
}
