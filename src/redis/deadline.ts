import type { Scheduler } from '../scheduler/scheduler.js';
import { Alarm } from '../time/agenda.js';
import { now } from '../time/clock.js';

/** An alarm that rings this late shows that the process was stalled, not Redis. */
const STALL = 50;

/** Rejects if the reply takes longer than `ms`. Neither client bounds a call to a stalled server. */
export function withDeadline<T>(reply: Promise<T>, ms: number, { agenda }: Scheduler): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    let extended = false;
    const alarm: Alarm = new Alarm((at) => {
      if (extended || at - alarm.sortKey < STALL) reject(new Error(`no answer within ${ms} ms`));
      // Timers run before sockets are read, so the reply may well be here.
      else agenda.set(alarm, at + STALL);
      extended = true;
    });
    agenda.set(alarm, now() + ms);
    agenda.arm();
    reply
      .finally(() => {
        agenda.cancel(alarm);
        agenda.arm();
      })
      .then(resolve, reject);
  });
}
