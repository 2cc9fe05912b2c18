import { isObject } from '../../checks.js';
import type { Queue } from '../../queue/types.js';
import { now } from '../../time/clock.js';
import { Transit } from '../learning/transit.js';

/** Keeps a queue's `maxTransit` at what a `Transit` finds, for as long as the user leaves it at `'auto'`. */
export class AutoTransit {
  readonly #inspect: Queue['inspect'];
  readonly #configure: Queue['configure'];
  #transit: Transit | undefined;
  #applied = 0;

  constructor({ configure, inspect }: Pick<Queue, 'configure' | 'inspect'>) {
    this.#inspect = inspect;
    this.#configure = configure;
  }

  /** The queue's `configure`, which also takes `'auto'`. */
  readonly configure = (changes: unknown): void => {
    const given = isObject(changes) ? changes.maxTransit : undefined;
    const transit = given === 'auto' ? (this.#transit ?? new Transit()) : undefined;
    this.#configure((transit ? { ...(changes as object), maxTransit: transit.ms } : changes) as object);
    if (given != null) [this.#transit, this.#applied] = [transit, transit?.ms ?? 0];
  };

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
    const limit = this.#inspect().blockedBy?.limit;
    return limit?.kind === 'learned' ? undefined : limit?.interval;
  };

  #apply(): void {
    if (this.#transit && this.#transit.ms !== this.#applied) this.configure({ maxTransit: 'auto' });
  }
}
