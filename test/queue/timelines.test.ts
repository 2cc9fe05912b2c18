import { test } from 'vitest';
import { clock, useFakeClock } from '../support/fake-clock.js';
import { playTimeline } from '../support/play-timeline.js';
import { timelines } from '../support/timelines.js';

useFakeClock();

const advanceTo = (time) => (time === Infinity ? clock.runAllAsync() : clock.tickAsync(time - performance.now()));

for (const timeline of timelines) test(timeline.name, () => playTimeline(timeline, advanceTo));
