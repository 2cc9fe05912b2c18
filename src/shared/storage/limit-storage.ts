/** One key's new value. */
export interface StorageWrite {
  key: string;
  /** `undefined` deletes the key. */
  value: string | undefined;
  /** From then on, in epoch ms, the storage may delete it. It need not. */
  expiresAt: number;
}

/** A home for limits in any database that can change several keys at once. Keys are ASCII, of at most 200 characters. */
export interface LimitStorage {
  /**
   * Reads the keys, calls `change`, and writes what it gives: all or none, and with no other writer in between. `change`
   * has no effect of its own and may be called again, so a storage may lock, or compare and swap. `now` is the storage's
   * clock in epoch ms, if it has one.
   */
  transact(keys: string[], change: (values: (string | undefined)[], now?: number) => StorageWrite[]): Promise<void>;
}
