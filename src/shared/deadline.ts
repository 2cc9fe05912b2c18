import { now } from '../time/clock.js';
import { Alarm, type Timer } from '../time/timer.js';

/** An alarm that rings this late shows that the process was stalled, not the store. */
const STALL = 50;

/** Rejects if the reply takes longer than `ms`. Neither client bounds a call to a stalled server. */
export function withDeadline<T>(reply: Promise<T>, ms: number, timer: Timer): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    let extended = false;
    const alarm: Alarm = new Alarm((at) => {
      if (extended || at - alarm.sortKey < STALL) reject(new Error('no answer'));
      // Timers run before sockets are read, so the reply may well be here.
      else timer.set(alarm, at + STALL);
      extended = true;
    });
    timer.set(alarm, now() + ms);
    timer.arm();
    reply
      .finally(() => {
        timer.cancel(alarm);
        timer.arm();
      })
      .then(resolve, reject);
  });
}
