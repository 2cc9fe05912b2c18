import { type Cycle, Cycles } from './cycles.js';
import { LITTLE_CHANCE } from './history.js';

/** One closing may be an outage, and the first cycle holds a bucket's burst. So pacing begins after the second. */
const FIRST_CYCLES = 2;
/** The share of the measured rate to begin a cycle with. */
const CAUTION = 0.95;
/**
 * A closing of less than `closedFor` ms leaves a bucket empty. If calls are less than `gap` ms apart, uneven arrivals
 * are then refused. So the next cycle begins at this lower share of the rate, which lets the bucket refill.
 */
const DRAINED = { closedFor: 300, gap: 80, caution: 0.85 };
/** The weight of the earlier cycles beside the latest. Where clients compete, one cycle is mostly luck. */
const MEMORY = 1 / 3;
/**
 * The pace takes at least so many calls and so many ms to grow e-fold. It takes at most the third time, however long
 * the rate has held.
 */
const SPEED_UP_CALLS = 60;
const SPEED_UP_TIME = 5000;
const SLOWEST_SPEED_UP = 3_600_000;
/**
 * Growing e-fold also takes at least this many times the length of the last closing, and this many times that length up
 * to a second.
 */
const SPEED_UP_CLOSINGS = 4;
const SPEED_UP_SHORT_CLOSINGS = 12;
/**
 * Once this share of the speed-up has passed with no closing, the limit is taken to have risen, and the pace grows much
 * faster.
 */
const HURRY = 0.8;
/** The same share for a rate that has held for long. That is known more exactly, so a smaller excess shows a change. */
const HURRY_IF_SETTLED = 0.6;
/**
 * Once the pace is this many times the measured rate, the rate no longer counts as a limit. The pace still grows by
 * steps, until calls are a ms apart.
 */
const OUTGROWN = 8;
/** A server is taken to accept at least so many calls in one go. */
const LEAST_BURST = 10;
/**
 * A cycle is long if it is `ofLast` times the one before, taken as between `least` and `most` ms. The server then made
 * us wait for a whole window, and not for a bucket's next token.
 */
const LONG_CYCLE = { ofLast: 1.2, least: 2000, most: 10_000 };
/**
 * An unpaced cycle with at most `count` calls was luck, if cycles take more than `cycle` ms. Pacing need not beat its
 * rate.
 */
const LUCKY_FEW = { count: 3, cycle: 2000 };
/** A closing that comes within so few calls is no matter of chance. */
const SOON = 20;
/** A closing that may have been chance raises the pace at which the next is expected by a share between these two. */
const MARK_STEP = { least: 0.01, most: 0.1 };

/** How a cycle ended, in busy ms. */
export interface Reopening {
  closedAt: number;
  openedAt: number;
  /** The wait that the server named for the closing, and the sum of those that it named while open. */
  stated: number;
  held: number;
  /** Whether chance could not have produced the closing. */
  isSure: boolean;
  /** Whether the server is known to refuse by chance too. */
  isAmidChance: boolean;
}

/**
 * For a server with a rate that it does not report, however it counts. The rate is a cycle's calls over its length.
 * After two cycles of 10 calls in 1,000 ms, calls go 105 ms apart. That pace then slowly *speeds up*, to find out
 * whether the limit has risen.
 */
export class Rate {
  /** The measured cycle. Its count is 0 until there is one. */
  count = 0;
  length = 0;
  readonly #cycles = new Cycles();
  /** The last cycle without pacing, which pacing has to beat. */
  #unpaced = { count: 0, rate: 0 };
  #unpacedCycles = FIRST_CYCLES;
  #failures = 0;
  /** The most calls that the server takes in one go. */
  #burst = LEAST_BURST;
  /** The calls since the measured rate last changed. */
  #age = 0;
  #closedFor = 0;
  #caution = CAUTION;
  /** A closing is expected once the pace is this many times the measured rate. */
  #expectedAt = CAUTION;
  #markStep = MARK_STEP.most;

  get total(): number {
    return this.#cycles.total;
  }

  get sent(): number {
    return this.#cycles.sent;
  }

  get began(): number {
    return this.#cycles.began;
  }

  get isPaced(): boolean {
    return this.#unpacedCycles === 0;
  }

  get binds(): boolean {
    return this.isPaced && this.#speedUp < OUTGROWN;
  }

  /** The ms for each call, as measured. 0 until there is a cycle. */
  get meanGap(): number {
    return this.count > 0 ? this.length / this.count : 0;
  }

  /** The ms from one call to the next. */
  get gap(): number {
    const gap = this.isPaced ? this.meanGap / this.#speedUp : 0;
    return gap >= 1 || this.binds ? gap : 0;
  }

  /**
   * Whether a closing is to be expected now. The more the server refuses by chance, the further past the rate the pace
   * must be for that.
   */
  isAtLimit(chance: number): boolean {
    if (!this.isPaced) return chance < 0.15 && this.sent > this.count / 5 && this.sent < 3 * this.count;
    // A cycle that begins with more caution does so because the rate may be too high.
    const speedUp = (this.#speedUp * CAUTION) / this.#caution;
    return this.binds && speedUp > this.#expectedAt + 4 * Math.max(0, chance - LITTLE_CHANCE);
  }

  add(at: number): void {
    this.#cycles.add(at);
  }

  takeBack(): void {
    this.#cycles.takeBack();
  }

  paceAfterThisCycle(): void {
    this.#unpacedCycles = 1;
  }

  /** Something else may have caused the closings so far, so the rate is tested sooner. */
  doubt(): void {
    this.#age = this.#closedFor = 0;
    if (this.count === 0) this.#unpacedCycles = FIRST_CYCLES;
  }

  /** The cycle says nothing of the rate. The next one begins at the measured pace all the same. */
  skipCycle({ closedAt, openedAt }: Pick<Reopening, 'closedAt' | 'openedAt'>): void {
    this.#cycles.end(closedAt, openedAt, 0, Infinity);
  }

  /**
   * Learns from a cycle. Gives false if going slower has let no more calls through. Pacing is then given up, for longer
   * each time.
   */
  endCycle({ closedAt, openedAt, stated, held, isSure, isAmidChance }: Reopening): boolean {
    const { isPaced, sent } = this;
    // The pace may have been lower than allowed for other reasons, such as a cap.
    const gap = this.meanGap;
    const gapKept = isAmidChance ? gap : Math.max(gap, Math.min(gap / CAUTION, (closedAt - this.began) / sent));
    this.#moveMark(isSure);
    // Waits in whole seconds are rounded up, and any long wait is often longer than need be.
    const rounding = stated % 1000 === 0 ? Math.min(stated, 1000) + (isPaced ? 0 : held / 2) : 0;
    const slack = rounding + (isPaced ? 0.7 * Math.max(0, stated - 1000) : 0);
    const cycle = this.#cycles.end(closedAt, openedAt, slack, isPaced ? this.#burst : Infinity);
    const helps = !cycle || this.#learn(cycle, sent, held / Math.max(stated, 1000));
    // What may have been chance must not lower a rate that was kept up, or each wrong guess would teach a lower one.
    if (isPaced && !isSure && stated === 0 && sent > SOON) this.length = Math.min(this.length, gapKept * this.count);
    this.#closedFor = openedAt - closedAt;
    const isDrained = stated === 0 && this.#closedFor < DRAINED.closedFor && this.meanGap < DRAINED.gap;
    this.#caution = isPaced && isDrained ? DRAINED.caution : CAUTION;
    return helps;
  }

  /** How many times the measured rate the pace has grown to. */
  get #speedUp(): number {
    const { count, sent } = this;
    const perMs = count / this.length;
    const leastTime = SPEED_UP_TIME + SPEED_UP_SHORT_CLOSINGS * Math.min(this.#closedFor, 1000);
    const least = Math.min(12 * count, Math.max(SPEED_UP_CALLS, leastTime * perMs));
    const settled = Math.min(this.#age, SLOWEST_SPEED_UP * perMs);
    const unsettled = Math.max(least, SPEED_UP_CLOSINGS * this.#closedFor * perMs);
    const calls = Math.max(unsettled, settled);
    const hurryFrom = Math.max(HURRY * unsettled, HURRY_IF_SETTLED * settled);
    // A window shows that it is full up to a burst late, so the pace must not run away within one.
    const hurry = Math.max(0, sent - hurryFrom) / Math.max(15, this.#burst / 2);
    return this.#caution * Math.exp((sent / calls) ** 2 + hurry);
  }

  /**
   * A limit closes the server at one pace, but chance can refuse at any pace at which we look for a closing. So after a
   * closing that is not sure, the next is expected only at a higher pace. Under chance alone, the rate is then soon
   * outgrown.
   */
  #moveMark(isSure: boolean): void {
    if (isSure) {
      this.#expectedAt = CAUTION;
      this.#markStep = MARK_STEP.least;
    } else if (this.isPaced && this.#speedUp < (1 + MARK_STEP.most) * this.#expectedAt) {
      this.#expectedAt *= 1 + this.#markStep;
      this.#markStep = Math.min(MARK_STEP.most, 2 * this.#markStep);
    }
  }

  #learn({ count, length, isNested }: Cycle, sent: number, waits: number): boolean {
    const rate = count / length;
    const change = rate / (this.count / this.length);
    const wasPaced = this.isPaced;
    this.#age = change > 0.8 && change < 1.25 ? this.#age + sent : 0;
    if (!wasPaced) this.#unpacedCycles--;
    const isLong = length > Math.min(LONG_CYCLE.most, Math.max(LONG_CYCLE.least, LONG_CYCLE.ofLast * this.length));
    if (!wasPaced && count < this.count / 4 && isLong) {
      // The server closed again at once and for long, so the same window was still full.
      this.length = Math.max(this.length, length);
      // That guess may be wrong, so pacing only has to beat this cycle, and not the burst of the first.
      this.#unpaced = { count, rate };
      return true;
    }
    const isFresh = !wasPaced || (isNested && count > 2 * this.count);
    // Without pacing, as many calls would have got through again after each stated wait, unless they were very few.
    // Pacing helps if it beats that.
    const tookMore = count > 1.2 * this.#unpaced.count * (this.#unpaced.count < LEAST_BURST ? 1 : 1 + waits);
    const wasLuck = this.#unpaced.count <= LUCKY_FEW.count && length > LUCKY_FEW.cycle;
    const helps = isFresh || wasLuck || rate >= 0.6 * this.#unpaced.rate || tookMore;
    if (!helps) this.#unpacedCycles = 4 ** this.#failures++;
    if (isFresh) {
      this.#unpaced = { count, rate };
      this.#burst = Math.max(LEAST_BURST, count, this.#closedFor > 2000 ? this.#burst : 0);
    }
    const kept = isFresh || change >= 2 ? 0 : MEMORY;
    this.count = kept * this.count + (1 - kept) * count;
    this.length = kept * this.length + (1 - kept) * length;
    return helps;
  }
}
