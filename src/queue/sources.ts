import { isObject } from '../checks.js';

type Step = IteratorResult<unknown, unknown>;

/** An iterable or a stream that is being read. */
export interface Source {
  next(): Step | Promise<Step>;
  /** `isReading` if a `next` is under way, which a generator would finish first. */
  close(isReading: boolean): unknown;
}

type Readable = Partial<
  ReadableStream &
    AsyncIterable<unknown> &
    Iterable<unknown> & {
      controller: Partial<AbortController>;
      destroy(): void;
      pipe: unknown;
      on(event: string, listener: () => void): void;
    }
>;

export function isAsyncSource(value: unknown): boolean {
  return isObject(value) && Boolean((value as Readable).getReader ?? (value as Readable)[Symbol.asyncIterator]);
}

function readerOf(stream: ReadableStream): Source {
  const reader = stream.getReader();
  return {
    async next() {
      const step = await reader.read();
      if (step.done) reader.releaseLock();
      return step as Step;
    },
    close: () => reader.cancel().finally(() => reader.releaseLock()),
  };
}

/** `value` must be an async source or an iterable. */
export function openSource(value: unknown): Source {
  const given = value as Readable;
  if (given.getReader) return readerOf(given as ReadableStream);
  // A Node stream that fails while nobody reads would end the process. A reader still meets its error.
  if (given.pipe) given.on?.('error', () => {});
  const iterator = ((given[Symbol.asyncIterator] ?? given[Symbol.iterator]) as () => AsyncIterator<unknown>).call(
    given,
  );
  return {
    next: () => iterator.next(),
    close(isReading) {
      const closing = iterator.return?.();
      // `return` waits for a read that is under way, so a Node stream or an SDK's is ended directly.
      if (isReading) given.destroy?.();
      if (isReading) given.controller?.abort?.();
      return closing;
    },
  };
}
