/** A closed server is tried again after this share of the time for which it has been closed. */
export const BACKOFF = 0.4;
/** The most ms between two probes, unless the server names a longer wait. */
export const LONGEST_PAUSE = 120_000;

/** The pauses begin to grow once more than so many stated waits have ended in a refusal. */
export const MOST_FAILED_WAITS = 4;
/** A quota that has stayed closed through so many ms of growing pauses will not be opened by longer ones. */
const LONGEST_BACKOFF = 3_600_000;

/**
 * For a server whose quota counts refused requests too. A client that comes back just when it is told to finds that
 * quota full again, for ever. So once five stated waits in a row have ended in a refusal, the pauses grow: after 50 s
 * of refusals, the next is 20 s.
 */
export class Backoff {
  #latestAt = -Infinity;
  #since = 0;
  /** How many of the refused requests left after the refusal before theirs had come back, and so had kept its wait. */
  #failedWaits = 0;

  /** Whether the pauses have grown for long in vain. They then stop, or a backlog would take days to end. */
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
