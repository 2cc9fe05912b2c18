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

/**
 * Redis counts by the wall clock, which may be stepped or sped up while a test runs. The returned function ends the
 * watch, and gives the most ms that the wall clock gained in any span of `interval`.
 */
export function watchDrift() {
  const samples = [];
  const timer = setInterval(() => samples.push({ at: machineNow(), lead: Date.now() - machineNow() }), 20).unref();
  return (interval) => {
    clearInterval(timer);
    const gains = samples.map(
      ({ at, lead }) => samples.findLast((later) => later.at <= at + interval + 40).lead - lead,
    );
    // `Date` counts whole ms.
    const most = Math.max(0, ...gains);
    return most > 1 ? most : 0;
  };
}
