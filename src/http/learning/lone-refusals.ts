import type { Proof } from './history.js';

/** A server that only has a limit leaves fewer lone refusals than this. With more, a closing needs stronger proof. */
const FEW = 3;
const ODDS = { amidFew: 2.5, amidMany: 5 };
const MOST_KEPT = 64;
/** A limit that had begun to refuse would refuse again within so many attempts. */
const CALM = 20;
/**
 * A bucket that is barely overdrawn can look like chance too, so a sign of chance is trusted for only so many attempts.
 */
const REMEMBERED = 300;

/**
 * For a server that has a rate and also refuses by chance. It counts the refusals that began no closing. If one is
 * followed by 20 attempts that all pass, chance is at work, and it then takes two refusals, and not one, to believe in
 * a closing.
 */
export class LoneRefusals {
  /** When the requests of the lone refusals left. */
  #times: number[] = [];
  /** The attempts that have left while the server was open. */
  #sent = 0;
  /**
   * The count of attempts at the latest refusal since the server opened, and at the latest calm that followed a
   * refusal.
   */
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

  /** A closing has ended. It explains the refusals since it `began`, and half of the earlier ones are forgotten. */
  closingEnded(began: number): void {
    const earlier = this.#times.filter((time) => time <= began);
    this.#times = earlier.slice(Math.ceil(earlier.length / 2));
    this.#sentAtRefusal = Infinity;
  }

  /**
   * The proof that an expected closing needs. Where chance is rare, any single refusal looks unlikely, and would keep
   * up a false rate for ever. So a second refusal is awaited, unless that would cost another stated wait.
   */
  proofOfClosing(isWaitStated: boolean): Proof {
    const odds = this.#times.length < FEW ? ODDS.amidFew : ODDS.amidMany;
    return { odds, refusals: this.showChance && !isWaitStated ? 2 : 1 };
  }
}
