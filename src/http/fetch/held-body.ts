import { onCollected } from '../../platform.js';
import { isNodeStream } from '../reading/streams.js';

const whenCollected = /* @__PURE__ */ onCollected<ReadableStreamDefaultReader>((dropped) =>
  dropped.cancel().catch(() => {}),
);

/** In a function of its own, so that the stream holds nothing but the reader. */
function relay(reader: ReadableStreamDefaultReader<Uint8Array>): ReadableStream<Uint8Array> {
  const pull = async (stream: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
    const { done, value } = await reader.read();
    if (done) stream.close();
    else stream.enqueue(value);
  };
  return new ReadableStream({ pull, cancel: (reason) => reader.cancel(reason) }, { highWaterMark: 0 });
}

/** The constructor cannot set these. */
function likeOriginal(copy: Response, original: Pick<Response, 'url' | 'redirected' | 'type'>): Response {
  const { url, redirected, type } = original;
  const clone = copy.clone.bind(copy);
  const members = { url, redirected, type, clone: () => likeOriginal(clone(), { url, redirected, type }) };
  for (const [name, value] of Object.entries(members)) Object.defineProperty(copy, name, { value });
  return copy;
}

/** A response like the given one, which calls `onEnd` when its body has been read, cancelled, broken or dropped. */
export function withBodyEnd(response: Response, onEnd: () => void): Response {
  const body: unknown = response.body;
  if (isNodeStream(body)) body.on('close', onEnd).on('end', onEnd);
  else if (!response.body?.getReader || response.headers.get('content-length') === '0') onEnd();
  else {
    const reader = response.body.getReader();
    reader.closed.then(onEnd, onEnd);
    const stream = relay(reader);
    whenCollected(stream, reader);
    const { status, statusText, headers } = response;
    return likeOriginal(
      new (response.constructor as typeof Response)(stream, { status, statusText, headers }),
      response,
    );
  }
  return response;
}
