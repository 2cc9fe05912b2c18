import { onCollected } from '../../platform.js';
import { isNodeStream } from '../reading/streams.js';

const whenCollected = /* @__PURE__ */ onCollected<ReadableStreamDefaultReader>((dropped) =>
  dropped.cancel().catch(() => {}),
);

type Reader = ReadableStreamDefaultReader<Uint8Array>;

/** In a function of its own, so that the stream holds nothing but the reader. */
function relay(reader: Reader, isOfBytes: boolean): ReadableStream<Uint8Array> {
  const pull = async (stream: ReadableByteStreamController): Promise<void> => {
    const { done, value } = await reader.read();
    if (done) {
      stream.close();
      // A reader that has brought a buffer of its own waits until it gets that back.
      stream.byobRequest?.respond(0);
    } else stream.enqueue(value as Uint8Array<ArrayBuffer>);
  };
  const source = { pull, cancel: (reason: unknown) => reader.cancel(reason), ...(isOfBytes && { type: 'bytes' }) };
  return new ReadableStream(source as UnderlyingByteSource, { highWaterMark: 0 });
}

/** Whether it can be read into a buffer of the reader's own. */
function isByteStream(stream: ReadableStream): boolean {
  try {
    stream.getReader({ mode: 'byob' }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

type Head = Pick<Response, 'url' | 'redirected' | 'type' | 'status' | 'statusText' | 'ok'>;

/** The constructor cannot set the first three of these, and refuses a status line that `fetch` may well give. */
function likeOriginal(copy: Response, { url, redirected, type, status, statusText, ok }: Head): Response {
  const head = { url, redirected, type, status, statusText, ok };
  const clone = copy.clone.bind(copy);
  const members = { ...head, clone: () => likeOriginal(clone(), head) };
  for (const [name, value] of Object.entries(members)) Object.defineProperty(copy, name, { value });
  return copy;
}

/** A response like the given one, which calls `onEnd` when its body has been read, cancelled, broken or dropped. */
export function withBodyEnd(response: Response, onEnd: () => void): Response {
  const body: unknown = response.body;
  if (isNodeStream(body)) body.on('close', onEnd).on('end', onEnd);
  else if (!response.body?.getReader || response.headers.get('content-length') === '0') onEnd();
  else {
    const isOfBytes = isByteStream(response.body);
    const reader = response.body.getReader();
    reader.closed.then(onEnd, onEnd);
    const stream = relay(reader, isOfBytes);
    whenCollected(stream, reader);
    const { status, statusText, headers } = response;
    const isUsual = status >= 200 && status < 600 && /^[ -~]*$/.test(statusText);
    const head = isUsual ? { status, statusText, headers } : { status: response.ok ? status : 502, headers };
    return likeOriginal(new (response.constructor as typeof Response)(stream, head), response);
  }
  return response;
}
