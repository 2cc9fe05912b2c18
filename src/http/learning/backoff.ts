/** A closed server is tried again after this share of the time for which it has been closed. */
export const BACKOFF = 0.4;
/** The most ms between two probes, unless the server names a longer wait. */
export const LONGEST_PAUSE = 120_000;

/** After so many stated waits that ended in a refusal, it backs off. A server may count the probes themselves. */
export const MOST_FAILED_WAITS = 4;
/** If so many ms of backing off have not opened a quota, nothing that we do will. */
const LONGEST_BACKOFF = 3_600_000;

/** The refusals in a row by one quota. If it counts them, it stays full for as long as its waits are only just kept. */
export class Backoff {
  #latestAt = -Infinity;
  #since = 0;
  /** How many of them left after the one before had come back. */
  #failedWaits = 0;

  /** Whether it has backed off for long in vain. It then stops, or a backlog would take days to end. */
  get staysClosed(): boolean {
    return this.#failedWaits > MOST_FAILED_WAITS && this.#latestAt - this.#since > LONGEST_BACKOFF;
  }

  /** Gives the least ms to pause for. `acceptedAt` is when the quota last took a request. */
  refused(sentAt: number, acceptedAt: number, now: number): number {
    if (this.#latestAt <= acceptedAt) [this.#since, this.#failedWaits] = [now, 0];
    else if (sentAt >= this.#latestAt) this.#failedWaits++;
    this.#latestAt = now;
    return this.#failedWaits > MOST_FAILED_WAITS && !this.staysClosed
      ? Math.min(BACKOFF * (now - this.#since), LONGEST_PAUSE)
      : 0;
  }
}
