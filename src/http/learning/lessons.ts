// What has been learned, as `inspect` and the `learned` event show it.
import { jsonSafe } from '../../limits/blocker.js';
import type { LimitSnapshot } from '../../task/events.js';
import { now } from '../../time/clock.js';
import { Cap } from './cap.js';
import type { QuotaModel } from './quota-model.js';
import { Rate } from './rate.js';

export type Lesson = Rate | Cap | QuotaModel;

export function snapshotOf(lesson: Lesson): LimitSnapshot {
  const kind = 'learned';
  if (lesson instanceof Cap) return { kind, learned: 'cap', unit: 'calls', limit: lesson.limit };
  if (lesson instanceof Rate) {
    const perSecond = (1000 * lesson.count) / lesson.length;
    const [count, interval] = perSecond < 1 ? [60 * perSecond, 60_000] : [perSecond, 1000];
    return { kind, learned: 'rate', unit: 'calls', limit: Number(count.toPrecision(3)), interval };
  }
  const at = now();
  const { name, unit = 'calls', limit } = lesson.reading;
  const resetMs = lesson.resetAt > at ? Math.ceil(lesson.resetAt - at) : undefined;
  return jsonSafe({ kind, learned: 'quota', name, unit, limit, remaining: lesson.remaining(at), resetMs });
}

/** A rate is measured anew in every cycle. It is news once it has moved by this share. */
const NEWS = 0.1;

/**
 * Tells of each lesson once, and again when its limit has changed. A rate of 20 a second is news again at 23, and not
 * at 21.
 */
export class LessonNews {
  readonly #tell: (limit: LimitSnapshot) => void;
  readonly #told = new WeakMap<Lesson, number | undefined>();

  constructor(tell: (limit: LimitSnapshot) => void) {
    this.#tell = tell;
  }

  review(lesson: Lesson): void {
    const isRate = lesson instanceof Rate;
    const limit = isRate ? lesson.meanGap : lesson instanceof Cap ? lesson.limit : lesson.reading.limit;
    const told = this.#told.get(lesson);
    if (this.#told.has(lesson) && (isRate ? Math.abs(Number(limit) / Number(told) - 1) < NEWS : limit === told)) return;
    this.#told.set(lesson, limit);
    this.#tell(snapshotOf(lesson));
  }
}
