import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createQueue, slidingWindow } from '../../src/index.js';
import { installFakeClock, sleep } from '../support/fake-clock.js';
import { busiestWindow } from '../support/windows.js';

// Streams end in steps of their own, with a consumer on the other side, so they have scenarios of their own.
const { constantFrom: oneOf, record, nat } = fc;
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
const span = oneOf(0, 3, 20, 70);
const INTERVAL = 100;
const PLANNED = new Error('a planned fault');

const plans = record({
  beginsAt: oneOf(0, 0, 10, 150),
  key: oneOf(undefined, 'a', 'b'),
  items: nat(4),
  itemTakes: span,
  readerTakes: span,
  trouble: maybe(record({ by: oneOf('failing', 'stalling'), atItem: nat(3), attempts: oneOf(1, 9) })),
  end: maybe(record({ by: oneOf('leaving', 'aborting'), after: oneOf(0, 5, 40, 200) })),
  deadline: oneOf(undefined, undefined, 90),
});

const scenarios = record({
  concurrency: fc.integer({ min: 1, max: 3 }),
  limit: fc.integer({ min: 1, max: 6 }),
  streams: fc.array(plans, { minLength: 1, maxLength: 8 }),
});

function sourceOf({ items, itemTakes, trouble }, attempt, open) {
  let index = 0;
  const source = new ReadableStream(
    {
      async pull(controller) {
        if (itemTakes) await sleep(itemTakes);
        if (!open.has(source)) return;
        const by = trouble?.atItem === index && attempt <= trouble.attempts && trouble.by;
        if (by === 'stalling') await new Promise(() => {});
        if (by || index === items) open.delete(source);
        if (by) controller.error(PLANNED);
        else if (index === items) controller.close();
        else controller.enqueue(index++);
      },
      cancel: () => void open.delete(source),
    },
    { highWaterMark: 0 },
  );
  open.add(source);
  return source;
}

async function play({ concurrency, limit, streams }, clock) {
  const limits = [slidingWindow({ limit, interval: INTERVAL })];
  const queue = createQueue({ concurrency, limits, timeout: 80, retry: { retries: 1, delay: 0 } });
  const open = new Set();
  const starts = [];
  const readers = streams.map((plan) => {
    const reader = { plan, got: [], controller: new AbortController(), hasEnded: false };
    const { key, deadline, end } = plan;
    const begin = ({ attempt }) => {
      starts.push(performance.now());
      return sourceOf(plan, attempt, open);
    };
    setTimeout(async () => {
      const stream = queue.stream(begin, { key, deadline, signal: reader.controller.signal });
      const leave = () => stream[Symbol.asyncIterator]().return();
      if (end) setTimeout(end.by === 'leaving' ? leave : () => reader.controller.abort(PLANNED), end.after);
      try {
        for await (const item of stream) {
          reader.got.push(item);
          if (plan.readerTakes) await sleep(plan.readerTakes);
        }
      } catch (error) {
        reader.error = error;
      }
      reader.hasEnded = true;
    }, plan.beginsAt);
    return reader;
  });

  while (clock.countTimers() > 0) {
    await clock.nextAsync();
    await clock.tickAsync(0);
    const recent = starts.filter((at) => at > performance.now() - INTERVAL).length;
    expect(open.size, 'each slot is one open source').toBe(queue.running);
    expect(open.size, 'never over').toBeLessThanOrEqual(concurrency);
    expect(queue.size === 0 || open.size === concurrency || recent === limit, 'never idle').toBe(true);
  }

  expect(busiestWindow(starts, INTERVAL)).toBeLessThanOrEqual(limit);
  expect([open.size, queue.size]).toEqual([0, 0]);
  for (const { plan, got, error, hasEnded, controller } of readers) {
    expect(hasEnded).toBe(true);
    expect(got, 'no item is repeated or skipped').toEqual([...got.keys()]);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
    if (!error && plan.end?.by !== 'leaving') expect(got).toHaveLength(plan.items);
    const { trouble } = plan;
    const isHarmless = !trouble || trouble.atItem > plan.items || (trouble.atItem === 0 && trouble.attempts === 1);
    if (isHarmless && !plan.deadline && plan.end?.by !== 'aborting') expect(error).toBeUndefined();
  }
  return starts.length;
}

test('generated streams hold a slot exactly while their source is open, and all end', async () => {
  const numRuns = 1000;
  let starts = 0;
  const holds = fc.asyncProperty(scenarios, async (scenario) => {
    const clock = installFakeClock();
    starts += await play(scenario, clock).finally(() => clock.uninstall());
  });
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 1), numRuns, includeErrorInReport: true });
  expect(starts).toBeGreaterThan(2 * numRuns);
});
