/** The ms for which a process may keep taking the lock, when it seems alone and when it has lately found it taken. */
const LONG_TURN = 100;
const SHORT_TURN = 20;
/** The ms for which it then stays away. Those who have waited long try more often than this. */
const GAP = 5;
/** From this many ms on, a wait is long. */
const LONG_WAIT = 80;
/** For how many of its turns it remembers that there are others. */
const MEMORY = 50;

/** SQLite has no line for its lock, so a busy process would take it again and again. This makes processes take turns. */
export class Turn {
  #held = 0;
  #releasedAt = -Infinity;
  #shortTurns = 0;

  get isOver(): boolean {
    return this.#held > (this.#shortTurns > 0 ? SHORT_TURN : LONG_TURN);
  }

  /** Notes that this process has had the lock from one time to the other. */
  held(from: number, to: number): void {
    this.#held = to - from + (from - this.#releasedAt < GAP ? this.#held : 0);
    this.#releasedAt = to;
  }

  /** Gives the ms to stay away. */
  end(): number {
    this.#held = 0;
    this.#shortTurns--;
    return GAP;
  }

  /** The lock was taken. Gives the ms before the next try, which favour whoever has waited longest. */
  pauseAfter(tries: number, waited: number): number {
    this.#shortTurns = MEMORY;
    return Math.random() * (waited > LONG_WAIT ? 2 : Math.min(2 ** tries, 16));
  }
}
