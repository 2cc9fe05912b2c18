const MOST_MARKS = 64;
/**
 * A pace that the server has accepted may set the rate to at most so many times the cycle's mean. It is less after a
 * brief closing, since that suggests a bucket, which allows any pace for a while.
 */
const MOST_PROVEN = { afterBrief: 1.5, afterLong: 3 };
const BRIEF_CLOSING = 900;

/** So many calls had been accepted by this time. */
interface Mark {
  count: number;
  at: number;
}

/** The calls that a server accepted from one opening to a later one. */
export interface Cycle {
  count: number;
  length: number;
  /** Whether the cycle is of a long window, which spans several cycles of a shorter one. */
  isNested: boolean;
}

/**
 * For a server with a rate that it does not report. It counts the accepted calls in each cycle: 20 calls, and an
 * opening 1,000 ms after the last one, give a cycle of 20 in 1,000 ms. Its times leave out the idle ones, which say
 * nothing of the server.
 */
export class Cycles {
  total = 0;
  #opening: Mark = { count: 0, at: 0 };
  /**
   * The earlier openings from which a longer window may have counted. Each followed a shorter closing than the one
   * before it.
   */
  #openings: (Mark & { closedFor: number })[] = [{ count: 0, at: 0, closedFor: Infinity }];
  /** Points along this cycle, one in every `stride` calls. */
  #marks: Mark[] = [];
  #stride = 1;

  /** The calls accepted in this cycle. */
  get sent(): number {
    return this.total - this.#opening.count;
  }

  get began(): number {
    return this.#opening.at;
  }

  add(at: number): void {
    if (this.sent >= this.#marks.length * this.#stride) this.#marks.push({ count: this.total, at });
    if (this.#marks.length > MOST_MARKS) {
      this.#marks = this.#marks.filter((_, index) => index % 2 === 0);
      this.#stride *= 2;
    }
    this.total++;
  }

  takeBack(): void {
    this.total--;
  }

  /**
   * The latest call has found the server open again. Gives the cycle that this ends, or nothing if the server accepted
   * no call in it. `slack` ms are taken off its length, and `burst` is the most calls that the server takes in one go.
   */
  end(closedAt: number, at: number, slack: number, burst: number): Cycle | undefined {
    const closedFor = at - closedAt;
    const total = this.total - 1;
    const isEmpty = total <= this.#opening.count;
    // A longer closing comes from a longer window, which has counted the shorter cycles before it too.
    const from = this.#openings.findLast((each) => each.closedFor >= closedFor / 3) as Mark;
    const isNested = from.count < this.#opening.count;
    const count = total - from.count;
    const openFor = closedAt - from.at;
    const mostProven = closedFor > BRIEF_CLOSING ? MOST_PROVEN.afterLong : MOST_PROVEN.afterBrief;
    const proven = isNested ? Infinity : Math.max(count * this.#provenGap(total, burst), openFor / mostProven);
    const length = Math.max(1, Math.min(at - from.at - Math.min(slack, openFor / 2), proven));

    this.#opening = { count: total, at };
    const longer = this.#openings.filter((each) => each.closedFor > closedFor).slice(0, MOST_MARKS);
    this.#openings = [...longer, { ...this.#opening, closedFor }];
    this.#marks = [];
    this.#stride = 1;
    return isEmpty ? undefined : { count, length, isNested };
  }

  /**
   * The ms between calls at a pace that is known to be within the limit, because the server went on to accept a whole
   * burst after it. A ban makes the cycle's mean far slower than that.
   */
  #provenGap(total: number, burst: number): number {
    const end = this.#marks.findLast(({ count }) => count <= total - burst);
    const start = end && this.#marks.findLast(({ count }) => count <= end.count - Math.max(10, burst / 2));
    return start ? (end.at - start.at) / (end.count - start.count) : Infinity;
  }
}
