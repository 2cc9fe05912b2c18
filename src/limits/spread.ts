import { digestOf } from '../digest.js';

/** A digest has 52 bits. */
const DIGESTS = 0x10_0000_0000_0000;

/** The order in which a pool tries its keys: as listed, in proportion to weights, or by a call's `sticky` value. */
export class Spread {
  readonly weights = new Map<string, number>();
  /** How many calls each key has had for its weight, and that of the key which last got one. */
  #counts = new Map<string, number>();
  #least = 0;

  order(names: string[], sticky: string | undefined): string[] {
    if (sticky === undefined && this.weights.size === 0) return names;
    // Each key draws a lot for the value that depends on no other key, so a change of keys moves only that key's share.
    const rankOf = (name: string): number =>
      sticky === undefined
        ? this.#countOf(name)
        : -Math.log(Number.parseInt(digestOf(JSON.stringify([name, sticky])), 36) / DIGESTS) / this.#weightOf(name);
    const ranked = names.map((name) => ({ name, rank: rankOf(name) }));
    return ranked.sort((a, b) => a.rank - b.rank).map(({ name }) => name);
  }

  /** The key gets a call. Sticky ones are spread by their lots, and are not counted. */
  took(name: string, sticky: string | undefined): void {
    if (sticky !== undefined || this.weights.size === 0) return;
    this.#least = this.#countOf(name);
    this.#counts.set(name, this.#least + 1 / this.#weightOf(name));
  }

  forget(name: string): void {
    this.#counts.delete(name);
  }

  /** Starts from where another is, to play out the calls that will follow. */
  follow(other: Spread): this {
    for (const [name, weight] of other.weights) this.weights.set(name, weight);
    [this.#counts, this.#least] = [new Map(other.#counts), other.#least];
    return this;
  }

  /** A key that had no room has saved up nothing. */
  #countOf(name: string): number {
    return Math.max(this.#counts.get(name) ?? 0, this.#least);
  }

  #weightOf(name: string): number {
    return this.weights.get(name) ?? 1;
  }
}
