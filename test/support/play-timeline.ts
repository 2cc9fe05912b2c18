import { expect } from 'vitest';
import { createQueue, RetryAfterError } from '../../src/index.js';
import { clock, sleep, track } from './fake-clock.js';

/** Plays a timeline and checks it. `advanceTo(Infinity)` runs the clock out. */
export async function playTimeline(timeline, advanceTo, extraOptions = {}) {
  const options = timeline.options();
  const queue = createQueue({ ...options, ...extraOptions });
  const starts = [];
  const order = [];
  const outcomes = [];
  const controllers = new Map();

  function push({ count = 1, takes, fails = 0, setCost, retryAfter, ...taskOptions }) {
    const { id } = taskOptions;
    const work = async (context) => {
      starts.push(performance.now());
      order.push(id);
      if (takes) await sleep(takes);
      if (setCost !== undefined) context.setCost(setCost);
      if (retryAfter && context.attempt === 1) throw new RetryAfterError(retryAfter);
      if (context.attempt <= fails) throw new Error('planned');
    };
    controllers.set(id, new AbortController());
    const { signal } = controllers.get(id);
    for (let index = 0; index < count; index++)
      outcomes.push([id, track(queue.push(work, { ...taskOptions, signal }))]);
  }

  for (const step of timeline.steps) {
    await advanceTo(step.at);
    if (step.push) push(step.push);
    else if (step.call) queue[step.call](...step.args);
    else if (step.to) options.limits[step.update].update(step.to);
    else if (step.abort) controllers.get(step.abort).abort();
    else if (step.stall) clock.jump(step.stall);
    else clock.setSystemTime(Date.now() + step.moveDate);
  }
  await advanceTo(Infinity);

  expect(starts).toEqual(timeline.starts);
  if (timeline.order) expect(order).toEqual(timeline.order);
  const rejects = outcomes.filter(([, outcome]) => outcome.error).map(([id, { at, error }]) => [id, [at, error.name]]);
  expect(Object.fromEntries(rejects)).toEqual(timeline.rejects ?? {});
  expect(outcomes.every(([, outcome]) => outcome.at !== undefined)).toBe(true);
}
