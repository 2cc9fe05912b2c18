import { remember } from '../../collections/remember.js';
import type { Visit, Visitor } from './visit.js';

const MOST_REMEMBERED = 2000;
/** Each time that an item is singled out counts one, and each failed item that is later answered counts against that. */
const BLAME = { enough: 5, most: 10, cure: -10, least: -30 };

/** What is known of an item that has failed, and has not been answered since. */
export interface FailedItem {
  /** The request whose failure a later answer would single out. */
  number: number;
  /** How often it has failed again after a later request was answered. Once makes it a bad item. */
  singledOut: number;
  /** How many calls for it have failed. */
  calls: number;
}

/** The items that have lately failed at one key. Any other item is new. */
export class Items {
  readonly #failed = new Map<string, FailedItem>();
  #blame = 0;

  /** Whether the items that fail go on failing. Those that a limit refuses are answered sooner or later. */
  get areToBlame(): boolean {
    return this.#blame >= BLAME.enough;
  }

  find(call: Visitor): FailedItem | undefined {
    return this.#failed.size > 0 ? this.#failed.get(call.item) : undefined;
  }

  /** True if the item was new. */
  failed(visit: Visit, lastAnswered: number): boolean {
    const { call, number } = visit;
    const known = this.find(call);
    const item = known ?? { number, singledOut: 0, calls: 0 };
    if (known && lastAnswered > item.number && number > item.number) {
      [item.number, item.singledOut] = [number, item.singledOut + 1];
      this.#blame = Math.min(this.#blame + 1, BLAME.most);
    }
    if (call.firstFailed === visit) item.calls++;
    remember(this.#failed, call.item, item, MOST_REMEMBERED);
    return !known;
  }

  /** True if the item was new. */
  answered(call: Visitor): boolean {
    const isCured = this.#failed.size > 0 && this.#failed.delete(call.item);
    if (isCured) this.#blame = Math.max(this.#blame + BLAME.cure, BLAME.least);
    return !isCured;
  }

  /** The server was down from this request on, so that those which failed then are no worse than any other. */
  pardon(from: number): void {
    for (const [name, item] of this.#failed)
      if (item.number >= from && item.singledOut === 0) this.#failed.delete(name);
  }
}
