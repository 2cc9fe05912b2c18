import type { Aim, Conduct } from '../calls/decision.js';

/** What one run of a function has been heard to send, to any origin. */
export type Sent = 'reads' | 'a write' | 'a read, then a write' | 'unknown';

/** A function that has thrown after reads alone so many times may never work, and must not go on holding up others. */
const MOST_THROWN = 20;

/** Whether a wrapped function writes, as far as its runs have shown. */
export class WriteGuess {
  /** Whether it has been heard to write. */
  hasWritten = false;
  /** Whether all that it has been heard to send could be sent again. Undefined until it is heard. */
  #wasRepeatable: boolean | undefined;
  /** Whether it is taken to end after its reads. A run that threw may have been about to write. */
  #endsAfterReads = false;
  #thrownAfterReads = 0;
  /** By key, the number of its latest call to write after a read. Undefined until one has. */
  #latestWriter: WeakMap<object, number> | undefined;

  get isRepeatable(): boolean {
    return this.#wasRepeatable === true;
  }

  noteConduct({ wasHeard, isWrite, isIdempotent, hasOtherWrite }: Conduct): void {
    if (!wasHeard) return;
    this.hasWritten ||= isWrite || hasOtherWrite;
    this.#wasRepeatable = this.#wasRepeatable !== false && isIdempotent && !hasOtherWrite;
  }

  /** A run has ended. Calls are numbered in the order in which they were made. */
  noteRun(call: number, key: object, sent: Sent, hasReturned: boolean): void {
    if (sent === 'reads') this.#endsAfterReads ||= hasReturned || ++this.#thrownAfterReads >= MOST_THROWN;
    if (sent !== 'a read, then a write') return;
    this.#latestWriter ??= new WeakMap();
    this.#latestWriter.set(key, Math.max(call, this.#latestWriter.get(key) ?? 0));
  }

  /** Of a run that has failed. A function that has written, but never after a read, is judged by each run alone. */
  aimOf(sent: Sent): Aim {
    if (sent === 'a write' || sent === 'a read, then a write' || this.#latestWriter) return 'write';
    return sent === 'reads' && (this.#endsAfterReads || this.hasWritten) ? 'read' : 'unknown';
  }

  /** Whether a later call in the key has gone on from a read to a write, as this one then may. */
  isOvertaken(call: number, key: object): boolean {
    return call < (this.#latestWriter?.get(key) ?? 0);
  }
}
