/** How many attempts are kept one by one, and how many the older ones weigh at most. */
const KEPT = 128;
const MOST_OLDER = 1000;
/** The history begins as if a few calls had passed, or a server that refuses most from the start would look normal. */
const AT_FIRST: Readonly<Tally> = { count: 10, refused: 0.5 };
/** By how much a cause must explain the refusals better than one chance for all: the log of the odds. */
const ODDS = { cap: 6, calm: 5.8, expectedCalm: 1.5, waits: 5 };
/** The proof that a surge of refusals needs when no closing was expected. */
const SURGE: Proof = { odds: 7, refusals: 2 };
/** Above this share of refusals, chance is likely to be at work. */
export const LITTLE_CHANCE = 0.06;
/** So many must pass in a row to make a calm, even one that is expected. */
const LEAST_CALM = 12;
/** Attempts that leave within so many ms may arrive in any order. */
const TOGETHER = 2;

/** What a request's earlier attempts say of it. */
export interface Past {
  /** When the request's previous attempt left. */
  readonly triedAt: number;
  /** The request has failed before while others passed, so its refusal does not show that the server is closed. */
  readonly isDoubted: boolean;
}

/** What is noted of one attempt. Refusals come fast, so it counts as accepted until it is refused. */
export interface Trial extends Past {
  readonly sentAt: number;
  /** How many others were in flight when it left, without those that have been refused since. */
  load: number;
  isRefused: boolean;
  isAnswered: boolean;
  /** A cap explains its refusal, which is then evidence for a cap and for nothing else. */
  isOverCap: boolean;
  /** The attempt was the first to leave after a stated wait. */
  readonly isAfterWait: boolean;
}

/** What it takes to believe in a surge: the log of the odds, and the fewest refusals. */
export interface Proof {
  odds: number;
  refusals: number;
}

interface Tally {
  count: number;
  refused: number;
}

function refusedAmong(trials: readonly Trial[]): number {
  return trials.reduce((sum, { isRefused }) => sum + Number(isRefused), 0);
}

function logLikelihood({ count, refused }: Tally): number {
  const part = (some: number): number => (some > 0 ? some * Math.log(some / count) : 0);
  return part(refused) + part(count - refused);
}

/**
 * The index from which on the trials were refused more often than luck can account for, if there is one. `before` are
 * further attempts on the other side. This is a likelihood-ratio test of the best split.
 */
function findSplit(
  trials: readonly Trial[],
  before: Tally,
  odds: number,
  maySplit: (index: number, refusedAfter: number) => boolean,
): number | undefined {
  const all = { count: before.count + trials.length, refused: before.refused + refusedAmong(trials) };
  const after = { count: 0, refused: 0 };
  let best: number | undefined;
  let bestFit = logLikelihood(all) + odds;
  for (let index = trials.length - 1; index >= 0; index--) {
    after.count++;
    if (trials[index].isRefused) after.refused++;
    if (after.refused / after.count <= all.refused / all.count || !maySplit(index, after.refused)) continue;
    const rest = { count: all.count - after.count, refused: all.refused - after.refused };
    const fit = logLikelihood(after) + logLikelihood(rest);
    if (fit > bestFit) [best, bestFit] = [index, fit];
  }
  return best;
}

/**
 * For a server that refuses and does not say why. It keeps the recent attempts in the order in which they left, and
 * looks for a cause. Eight refusals in a row after 50 accepted calls are a surge. Refusals only with four or more calls
 * in flight are a cap. One in ten, scattered, is chance.
 */
export class History {
  /** The attempts that count as evidence. Refusals that a closing has explained are left out. */
  #trials: Trial[] = [];
  #older: Tally = { ...AT_FIRST };
  /** The latest attempts, with all of their refusals. */
  readonly #latest: Trial[] = [];
  /**
   * How many stated waits in a row were followed by an accepted attempt. It is counted apart, since proof may take more
   * attempts than are kept.
   */
  #passedAfterWaits = 0;

  /** The share of attempts that the server refuses for no known cause. */
  get chance(): number {
    const trials = this.#trials.filter(({ isOverCap }) => !isOverCap);
    return (this.#older.refused + refusedAmong(trials)) / (this.#older.count + trials.length);
  }

  /**
   * The share of attempts that the server refuses for any cause. While few are known, the figure is drawn towards a
   * tenth.
   */
  get refusedShare(): number {
    return (refusedAmong(this.#latest) + 2) / (this.#latest.length + 20);
  }

  get isAllRefused(): boolean {
    return this.#trials.every(({ isRefused }) => isRefused);
  }

  add(trial: Trial): void {
    const [trials, older] = [this.#trials, this.#older];
    trials.push(trial);
    if (trial.isAfterWait) this.#passedAfterWaits++;
    if (this.#latest.push(trial) > KEPT) this.#latest.shift();
    // The attempts of a burst are kept for a second, so that their refusals have time to come.
    while (trials.length > (trials[0].sentAt < trial.sentAt - 1000 ? KEPT : 10 * KEPT)) {
      const { isRefused, isOverCap } = trials.shift() as Trial;
      if (isOverCap) continue;
      const kept = Math.min(1, MOST_OLDER / older.count);
      older.count = kept * older.count + 1;
      older.refused = kept * older.refused + Number(isRefused);
    }
  }

  /**
   * Notes a refusal. If a calm came before it, the refusals before that calm are forgotten. A shorter calm is enough if
   * the caller `expectsCalm`, as when a closing has led to a slower pace. Attempts that left after `settledAt` may yet
   * be refused, so they count towards a calm only once they are answered.
   */
  markRefused(trial: Trial, expectsCalm: boolean, settledAt: number): void {
    const trials = this.#trials;
    const index = trials.indexOf(trial);
    trial.isRefused = true;
    if (trial.isAfterWait) this.#passedAfterWaits = 0;
    if (index < 0) return;
    // The server has not taken this attempt, so it added nothing to the load that later ones met.
    for (const later of trials.slice(index + 1)) later.load--;
    const hasPassed = ({ isAnswered, sentAt }: Trial): boolean => isAnswered || sentAt <= settledAt;
    const start = trials.findLastIndex(({ isRefused }, before) => isRefused && before < index) + 1;
    const end = start + trials.slice(start, index).findLastIndex(hasPassed) + 1;
    this.#forgetIfCalmed(start, end, expectsCalm ? ODDS.expectedCalm : ODDS.calm);
  }

  remove(trial: Trial): void {
    this.#trials = this.#trials.filter((each) => each !== trial);
  }

  /** The attempt from which on refusals became too frequent to be chance, if there is one. */
  findSurge(since: number, { odds, refusals }: Proof = SURGE): Trial | undefined {
    const all = this.#trials.filter(({ isOverCap }) => !isOverCap);
    const trials = all.slice(0, all.findLastIndex(({ isRefused }) => isRefused) + 1);
    const mayBegin = (index: number, refused: number): boolean =>
      trials[index].isRefused && trials[index].sentAt >= since && refused >= refusals;
    const index = findSplit(trials, this.#older, odds, mayBegin);
    return index === undefined ? undefined : trials[index];
  }

  /** Whether the first attempt after a stated wait gets through too often for refusals to be chance. */
  get isHelpedByWaits(): boolean {
    return -this.#passedAfterWaits * Math.log(1 - this.chance) > ODDS.waits;
  }

  /** What was put down to chance has turned out to follow from the pace. */
  forgetChance(): void {
    this.#passedAfterWaits = 0;
    this.#older = { ...AT_FIRST };
    this.#trials = this.#trials.slice(-1);
  }

  /**
   * The highest load that a refused attempt can have met. The accepted ones that left together with it may all have
   * overtaken it.
   */
  worstLoad(trial: Trial): number {
    const index = trial.isRefused ? this.#latest.indexOf(trial) : -1;
    const later = index < 0 ? [] : this.#latest.slice(index + 1);
    return trial.load + later.filter(({ isRefused, sentAt }) => !isRefused && sentAt <= trial.sentAt + TOGETHER).length;
  }

  /**
   * The number in flight from which on most attempts were refused, if there is one. Going by worst loads makes chance
   * look like a cap too, so they are used only once it is known that some limit `isAtWork`.
   */
  findCap(isAtWork: boolean): number | undefined {
    const trials = this.#trials
      .map((trial) => (isAtWork && trial.isRefused ? { ...trial, load: this.worstLoad(trial) } : trial))
      .sort((a, b) => a.load - b.load);
    // The loads of older attempts are not known, so they weigh little.
    const older = { count: 4, refused: (4 * this.#older.refused) / this.#older.count };
    const isNewLoad = (index: number, refused: number): boolean =>
      index > 0 && refused > 1 && trials[index].load > Math.max(0, trials[index - 1].load);
    const index = findSplit(trials, older, ODDS.cap, isNewLoad);
    const over = trials.slice(index ?? trials.length);
    return refusedAmong(over) > over.length / 2 ? over[0].load : undefined;
  }

  /** Whether several attempts were refused at this load or above, and a later one got through. */
  staysOpenUnder(cap: number, passedAt: number): boolean {
    return refusedAmong(this.#trials.filter(({ load, sentAt }) => load >= cap && sentAt < passedAt)) > 2;
  }

  /**
   * A closing explains the refusals from this attempt on, so they stop counting as chance. The first of each run still
   * counts, or a wrong explanation would remove the very evidence against it.
   */
  explainFrom(first: Trial): void {
    const isExplained = ({ isRefused, isOverCap, sentAt }: Trial, before: Trial | undefined): boolean =>
      isRefused && !isOverCap && sentAt >= first.sentAt && before?.isRefused === true;
    this.#trials = this.#trials.filter((trial, index, all) => !isExplained(trial, all[index - 1]));
  }

  /** A cap explains the refusals at this load and above. */
  explainOver(cap: number): void {
    for (const trial of this.#trials) trial.isOverCap ||= trial.isRefused && trial.load >= cap;
  }

  /** What was put down to closings has turned out not to follow from the pace. */
  takeAllForChance(): void {
    this.#older = { count: KEPT / 2, refused: (this.refusedShare * KEPT) / 2 };
    this.#trials = this.#trials.slice(-1);
  }

  /**
   * If the accepted attempts between these indexes are a calm, the cause of the earlier refusals has ended, and they
   * are forgotten.
   */
  #forgetIfCalmed(start: number, end: number, odds: number): void {
    const { chance } = this;
    const trials = this.#trials;
    const isBrief = trials[start].sentAt === trials[end].sentAt || (odds < ODDS.calm && end - start < LEAST_CALM);
    if (isBrief || chance < AT_FIRST.refused / AT_FIRST.count || (start - end) * Math.log(1 - chance) < odds) return;
    this.#trials = trials.slice(start);
    this.#older = { ...AT_FIRST };
  }
}
