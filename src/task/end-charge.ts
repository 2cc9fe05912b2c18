import type { Charge } from './charge.js';

/** A charge that only hears when its attempt gives up its slot, or does not start after all. */
export class EndCharge implements Charge {
  readonly next: Charge | undefined;
  isOpen = true;
  readonly #onEnd: (now: number) => void;

  constructor(next: Charge | undefined, onEnd: (now: number) => void) {
    this.next = next;
    this.#onEnd = onEnd;
  }

  depart(): void {}
  land(): void {}
  correct(): void {}

  release(now: number): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#onEnd(now);
  }

  cancel(now: number): void {
    this.release(now);
  }
}
