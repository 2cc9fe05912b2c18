/** The most of these times that fall in any half-open span of `interval`. */
export function busiestWindow(times, interval) {
  const sorted = times.toSorted((a, b) => a - b);
  let [most, first] = [0, 0];
  for (const [index, time] of sorted.entries()) {
    while (time - sorted[first] >= interval) first++;
    most = Math.max(most, index - first + 1);
  }
  return most;
}

/** Milliseconds on a clock that all processes of the machine share. */
export const machineNow = () => Number(process.hrtime.bigint() / 1000n) / 1000;
