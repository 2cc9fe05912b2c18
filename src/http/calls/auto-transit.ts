import { isObject } from '../../checks.js';
import type { Blocker } from '../../task/events.js';
import { now } from '../../time/clock.js';
import { Transit } from '../learning/transit.js';

/** What `AutoTransit` needs of its queue. */
interface Host {
  setMaxTransit(ms: number): void;
  blockedBy(): Blocker | undefined;
}

/** Keeps a queue's `maxTransit` at what a `Transit` finds, for as long as the user leaves it at `'auto'`. */
export class AutoTransit {
  readonly #host: Host;
  #transit: Transit | undefined;
  #applied = 0;

  constructor(host: Host) {
    this.#host = host;
  }

  /** Has `apply` make the changes, with a number of ms in place of `'auto'`. */
  configure<Result>(changes: unknown, apply: (changes: unknown) => Result): Result {
    const given = isObject(changes) ? changes.maxTransit : undefined;
    const transit = given === 'auto' ? (this.#transit ?? new Transit()) : undefined;
    const result = apply(transit ? { ...(changes as object), maxTransit: transit.ms } : changes);
    if (given != null) [this.#transit, this.#applied] = [transit, transit?.ms ?? 0];
    return result;
  }

  departs(): void {
    this.#transit?.sent(now());
    this.#apply();
  }

  answered(sentAt: number, isRefused: boolean): void {
    if (isRefused) this.#transit?.refused(sentAt, now());
    else this.#transit?.accepted(sentAt, this.#bindingInterval, now());
    this.#apply();
  }

  readonly #bindingInterval = (): number | undefined => {
    const limit = this.#host.blockedBy()?.limit;
    return limit?.kind === 'learned' ? undefined : limit?.interval;
  };

  #apply(): void {
    if (!this.#transit || this.#transit.ms === this.#applied) return;
    this.#applied = this.#transit.ms;
    this.#host.setMaxTransit(this.#applied);
  }
}
