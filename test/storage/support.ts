/** A storage in a map that compares and swaps, with no clock of its own and no deleting. */
export function mapStorage(rows = new Map()) {
  const storage = {
    rows,
    trips: 0,
    async transact(keys, change) {
      storage.trips++;
      for (;;) {
        const values = keys.map((key) => rows.get(key));
        const writes = await change(values);
        if (keys.some((key, index) => rows.get(key) !== values[index])) continue;
        for (const { key, value } of writes) {
          if (!keys.includes(key) || !/^[!-~]{1,200}$/.test(key)) throw new RangeError(`A write to ${key}`);
          if (value === undefined) rows.delete(key);
          else rows.set(key, value);
        }
        return;
      }
    },
  };
  return storage;
}
