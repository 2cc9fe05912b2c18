/** The most clients that a quota is taken to be split between. */
const MOST_SHARERS = 16;
/** The part of a halving that each accepted request undoes. */
const RECOVERY = 0.05;
/**
 * If so many halvings have not ended the refusals, the other clients do not give way. Each further halving then doubles
 * the share that we claim in any case.
 */
const VAIN_HALVINGS = 4;

/**
 * For a server whose quota other clients use too. They show in that it falls faster than we spend. If it falls by 41
 * while we spend 10, there are about four clients, and we claim a quarter of what remains.
 */
export class Sharing {
  /** How often a refill rate is halved, since others take what comes back. */
  halvings = 0;
  /** What we and others have lately spent. */
  #own = 0;
  #others = 0;

  /** The share of a refill rate that we claim in any case, or others that keep a bucket empty would starve us. */
  get leastShare(): number {
    return Math.min(1 / 2, 2 ** Math.max(0, this.halvings - VAIN_HALVINGS) / MOST_SHARERS);
  }

  /** A request was refused, because less had come back than we believed. */
  missed(): void {
    this.halvings++;
  }

  accepted(): void {
    this.halvings = Math.max(0, this.halvings - RECOVERY);
  }

  /**
   * Adds what we and others have spent since the last reading. Our own requests in flight look like others' at first,
   * and are taken off again when they are answered.
   */
  add(own: number, others: number, inFlight: number): void {
    const kept = own > 0 && this.#own > 40 * own && inFlight === 0 ? 0.5 : 1;
    this.#own = kept * (this.#own + own);
    this.#others = kept * Math.max(0, this.#others + others);
  }

  /** How many clients share the quota, counting us. */
  clients(inFlight: number): number {
    const theirs = this.#others - inFlight - 1;
    return this.#own > 0 && theirs > 0 ? Math.min(MOST_SHARERS, 1 + theirs / this.#own) : 1;
  }
}
