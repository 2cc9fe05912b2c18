import { textOf } from '../../platform.js';
import { isNodeStream, keepWith, type NodeStream } from './streams.js';

/** An error body that is longer or slower than this is not worth holding a slot for. */
const PEEK_LENGTH = 16_384;
const PEEK_TIME = 1000;

function ignore(): void {}

/** Frees the socket. Not awaited: cancelling one half of a cloned body resolves only when the other half ends. */
export function discard({ body }: Response): void {
  if (isNodeStream(body)) body.on('error', ignore).destroy();
  else if (body && !body.locked) body.cancel?.().catch(ignore);
}

/** A copy whose body may be read or not, and a function that ends its use. */
export function copyOf(response: Response): [copy: Response, done: () => void] {
  const source: unknown = response.body;
  const copy = response.clone();
  // Some Node versions cancel the original's body when its clone is collected.
  keepWith(response, copy);
  const [kept, copied]: unknown[] = [response.body, copy.body];
  if (!isNodeStream(source) || !isNodeStream(kept) || !isNodeStream(copied)) return [copy, () => discard(copy)];
  // node-fetch clones with two pipes: the slower one stalls the other, and neither passes on a failure or an end.
  // Asking for this much makes a stream buffer as much.
  kept.read(2 ** 30);
  for (const half of [kept, copied]) source.on('error', (error) => half.on('error', ignore).destroy(error));
  kept.on('close', () => source.destroy());
  return [copy, () => copied.resume()];
}

/** By its shape, since each library has a class of its own. */
function isUnreadResponse(value: unknown): value is Response {
  const { clone, bodyUsed, ok, body } = Object(value);
  return typeof clone === 'function' && typeof ok === 'boolean' && bodyUsed === false && !body?.locked;
}

/** A response's body can be read only once, so each caller needs a copy. Any other result is shared. */
export function copies(result: unknown, count: number): unknown[] {
  if (!isUnreadResponse(result)) return Array(count).fill(result);
  const all = [result];
  // A tree, since a chunk passes through every clone between the socket and its reader.
  while (all.length < count) for (const each of all.slice(0, count - all.length)) all.push(copyOf(each)[0]);
  // One caller must not have to wait for another to read.
  for (const { body } of count > 1 ? all : []) if (isNodeStream(body)) body.read(2 ** 30);
  return all;
}

function peekNodeStream(body: NodeStream): Promise<string> {
  const wasRead = body._readableState?.dataEmitted;
  return new Promise((resolve) => {
    const end = (chunk?: Uint8Array): void => {
      clearTimeout(timer);
      body.off('readable', read).off('close', stop);
      if (chunk) body.unshift(chunk);
      // undici and `Response` refuse a stream that has been read from, even if all was put back.
      if (chunk && body._readableState && !wasRead) body._readableState.dataEmitted = false;
      resolve(chunk ? textOf(chunk) : '');
    };
    const stop = (): void => end();
    const read = (): void => {
      // Reading an empty stream would end it before the caller has seen it. Until it ends, there is all or nothing.
      const chunk = body.readableLength > 0 ? body.read(PEEK_LENGTH) : undefined;
      if (chunk !== null) end(chunk);
    };
    const timer = setTimeout(stop, PEEK_TIME);
    body.on('error', ignore).on('close', stop).on('readable', read);
  });
}

/** The start of the body, which stays unread for the caller. */
export async function peek(response: Response): Promise<string> {
  const body: unknown = response.body;
  if (isNodeStream(body)) return peekNodeStream(body);
  if (!response.body?.getReader || !response.clone || response.bodyUsed || response.body.locked) return '';
  const reader = (copyOf(response)[0].body as ReadableStream<Uint8Array>).getReader();
  const stop = (): void => void reader.cancel().catch(ignore);
  const timer = setTimeout(stop, PEEK_TIME);
  let text = '';
  try {
    while (text.length < PEEK_LENGTH) {
      const { done, value } = await reader.read();
      if (done) break;
      // A letter that is split between chunks is garbled, but only ASCII is looked for.
      text += textOf(value);
    }
  } catch {
    // The caller meets the same error on reading the body.
  }
  clearTimeout(timer);
  stop();
  return text;
}
