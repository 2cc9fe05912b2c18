/** A mean is of so many calls. The more their times vary, the more it takes for its error to be this small a share. */
const COUNT = { least: 10, most: 400, mostForEach: 10 };
const ERROR = 0.07;
/** A few calls may all be alike by luck, so they are taken to vary by at least this share of what those before did. */
const KEPT_SPREAD = 0.85;

/** The times of the calls that have ended at one limit. */
export class CallTimes {
  readonly limit: number;
  longest = 0;
  readonly #began: number;
  readonly #leastSpread: number;
  #count = 0;
  #sum = 0;
  #squares = 0;
  #load = 0;

  constructor(limit: number, before: CallTimes | undefined, now: number) {
    this.#leastSpread = before ? KEPT_SPREAD * before.#spread : 0;
    this.limit = limit;
    this.#began = now;
  }

  get mean(): number {
    return this.#sum / this.#count;
  }

  /** The standard error of the mean. */
  get error(): number {
    return (this.#spread * this.mean) / Math.sqrt(this.#count);
  }

  add(ms: number, amount: number): void {
    this.longest = Math.max(this.longest, ms);
    this.#count++;
    this.#sum += ms;
    this.#squares += ms ** 2;
    this.#load += ms * amount;
  }

  /** Calls that leave together end together, so it also takes as long as a call does. */
  isEnough(now: number): boolean {
    const most = Math.min(COUNT.most, COUNT.least + COUNT.mostForEach * this.limit);
    const isExact = this.#count >= most || (this.#count >= COUNT.least && this.error <= ERROR * this.mean);
    return isExact && now - this.#began >= this.mean;
  }

  /** The mean amount that was running. */
  load(now: number): number {
    return this.#load / (now - this.#began) || Infinity;
  }

  /** The standard deviation, as a share of the mean. */
  get #spread(): number {
    return Math.max(this.#leastSpread, Math.sqrt(this.#squares / this.#count / this.mean ** 2 - 1) || 0);
  }
}
