import type { Proof } from './history.js';

/** A limit alone leaves fewer lone refusals than this. With more, an expected closing needs longer odds. */
const FEW = 3;
const ODDS = { amidFew: 2.5, amidMany: 5 };
const MOST_KEPT = 64;
/** A limit that had begun to refuse would refuse again within so many attempts. */
const CALM = 20;
/** A bucket that is barely overdrawn may look like chance too, so the sign holds only for so many attempts. */
const REMEMBERED = 300;

/** The refusals that began no closing. They show chance at work, and so decide what it takes to believe in a closing. */
export class LoneRefusals {
  /** When their requests left. */
  #times: number[] = [];
  /** The attempts that have left while the server was open. */
  #sent = 0;
  /** That count at the latest refusal since it opened, and when a refusal was last followed by a calm. */
  #sentAtRefusal = Infinity;
  #sentAtCalm = -Infinity;

  /** Whether the server has lately refused a request and then stayed open, though nothing slowed down. */
  get showChance(): boolean {
    return this.#sent - this.#sentAtCalm < REMEMBERED;
  }

  add(sentAt: number): void {
    this.#times = [...this.#times.slice(1 - MOST_KEPT), sentAt];
    this.#sentAtRefusal = this.#sent;
  }

  /** An attempt has left while the server is open. */
  sent(): void {
    if (this.#sent++ === this.#sentAtRefusal + CALM) this.#sentAtCalm = this.#sent;
  }

  /** It explains the refusals since it began, and half of the rest are forgotten. */
  closingEnded(began: number): void {
    const earlier = this.#times.filter((time) => time <= began);
    this.#times = earlier.slice(Math.ceil(earlier.length / 2));
    this.#sentAtRefusal = Infinity;
  }

  /**
   * What shows a closing that is expected. Where chance is rare, any one refusal is at long odds, and would keep up a
   * false rate for ever. So a second is awaited, unless that would cost another stated wait.
   */
  proofOfClosing(isWaitStated: boolean): Proof {
    const odds = this.#times.length < FEW ? ODDS.amidFew : ODDS.amidMany;
    return { odds, refusals: this.showChance && !isWaitStated ? 2 : 1 };
  }
}
