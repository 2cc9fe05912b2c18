import { isObject } from '../../checks.js';
import type { StoredClock } from '../deciding/clock.js';
import { encode, expiryOf, type HeldRow, type Tables, UnknownFormat } from '../deciding/tables.js';
import type { StorageWrite } from './limit-storage.js';

/** In every value. A change to what is stored needs a new number, and a migration from this one. */
const FORMAT = 1;

/** For how long the list of limits that have gained room is kept, and goes on being kept after a process asked for it. */
const FREED_FOR = 10_000;
/** Many transactions write that list, so a longer key is left out. Its tasks find the room at their next question. */
const LONGEST_FREED = 2000;

/** One stored value. It `expires` by its name's clock, which makes up for the wall clock's steps. */
interface Stored {
  format: number;
  expires: number;
  state: unknown;
  held?: [id: string, amount: number, deadline: number][];
}

/** What one name has in common. It outlives all of that name's other values. */
interface Common extends StoredClock {
  keepUntil: number;
}

interface Freed {
  wantedUntil: number;
  times: Record<string, number>;
}

function parse(text: string): Stored {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    // A value that is no JSON is reported below, as one of an unknown format.
  }
  if (isObject(value) && value.format === FORMAT) return value as unknown as Stored;
  const found = isObject(value) && 'format' in value ? `format ${value.format}` : 'no known format';
  throw new UnknownFormat(
    `the stored state has ${found} and this release reads format ${FORMAT}: upgrade paceline, or use another name`,
  );
}

/** The values that one transaction has read from a `LimitStorage`, and what it changes of them. */
export class Records implements Tables {
  readonly clock: StoredClock;
  readonly #keys: { common: string; freed: string };
  readonly #stored = new Map<string, Stored | undefined>();
  readonly #held = new Map<string, Map<string, HeldRow>>();
  readonly #changed = new Set<string>();
  readonly #freed: Freed;
  #keepUntil: number;

  constructor(
    values: Map<string, string | undefined>,
    keys: { common: string; freed: string },
    wall: number,
    advance: (last: StoredClock, wall: number) => StoredClock,
  ) {
    this.#keys = keys;
    for (const [key, text] of values) this.#stored.set(key, text === undefined ? undefined : parse(text));
    const common = this.read<Common>(keys.common);
    this.clock = advance(common ?? { now: wall, ahead: 0 }, wall);
    for (const [key, stored] of this.#stored)
      if (stored && stored.expires < this.clock.now) this.#stored.set(key, undefined);
    this.#keepUntil = common?.keepUntil ?? 0;
    this.#freed = this.read<Freed>(keys.freed) ?? { wantedUntil: 0, times: {} };
  }

  read<State>(key: string): State | undefined {
    return this.#stored.get(key)?.state as State | undefined;
  }

  write(key: string, state: unknown, expires: number, freed = 0): void {
    const { now } = this.clock;
    if (freed === now && this.#freed.wantedUntil > now && key.length <= LONGEST_FREED) this.#saveFreed(key);
    // A row that only says that something has gained room is in that list, and nowhere else.
    if (!this.#stored.has(key)) return;
    const held = [...this.#heldAt(key).values()].map(({ id, amount, deadline }) => [id, amount, deadline] as const);
    const stored = { format: FORMAT, expires: expiryOf(expires, this.clock), state };
    this.#stored.set(key, (held.length > 0 ? { ...stored, held } : stored) as Stored);
    this.#changed.add(key);
    this.#keepUntil = Math.max(this.#keepUntil, expires);
  }

  remove(key: string): void {
    this.#stored.set(key, undefined);
    this.#changed.add(key);
  }

  /** The list is kept only while some process asks for it. */
  wantFreed(): void {
    this.#freed.wantedUntil = this.clock.now + FREED_FOR;
    this.#saveFreed();
  }

  freedSince(time: number): string[] {
    return Object.keys(this.#freed.times).filter((key) => this.#freed.times[key] >= time);
  }

  held(key: string, id: string): HeldRow | undefined {
    return this.#heldAt(key).get(id);
  }

  due(key: string, time: number): HeldRow[] {
    const rows = [...this.#heldAt(key).values()].filter(({ deadline }) => deadline <= time);
    return rows.sort((a, b) => a.deadline - b.deadline);
  }

  hold(key: string, row: HeldRow): void {
    this.#heldAt(key).set(row.id, row);
  }

  unhold(key: string, id: string): void {
    this.#heldAt(key).delete(id);
  }

  /** Ends the transaction. */
  writes(): StorageWrite[] {
    const { now, ahead } = this.clock;
    const { times } = this.#freed;
    for (const key in times) if (times[key] < now - FREED_FOR) delete times[key];
    this.write(this.#keys.common, { ...this.clock, keepUntil: this.#keepUntil }, this.#keepUntil);
    return [...this.#changed].map((key) => {
      const stored = this.#stored.get(key);
      return {
        key,
        value: stored && encode(stored),
        expiresAt: Math.min(Math.ceil((stored?.expires ?? now) - ahead), 8e15),
      };
    });
  }

  #saveFreed(key?: string): void {
    if (key !== undefined) this.#freed.times[key] = this.clock.now;
    this.write(this.#keys.freed, this.#freed, this.#freed.wantedUntil, -1);
  }

  #heldAt(key: string): Map<string, HeldRow> {
    const rows = this.#stored.get(key)?.held ?? [];
    const held = this.#held.get(key) ?? new Map(rows.map(([id, amount, deadline]) => [id, { id, amount, deadline }]));
    this.#held.set(key, held);
    return held;
  }
}
