import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { createQueue, slidingWindow } from '../../src/index.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

/** Sources that give an item after each of these pauses, and fail at 'fail'. */
function sources() {
  const state = { opened: 0, closed: 0 };
  const step = (pause) => (pause === 'fail' ? Promise.reject(new Error('broken')) : sleep(pause));
  async function* generator(pauses) {
    state.opened++;
    try {
      for (const pause of pauses) yield await step(pause).then(() => pause);
    } finally {
      state.closed++;
    }
  }
  function readable(pauses) {
    state.opened++;
    const left = [...pauses];
    const pull = async (stream) => {
      const pause = left.shift();
      if (pause === undefined) return stream.close();
      await step(pause);
      stream.enqueue(pause);
    };
    return new ReadableStream({ pull, cancel: () => void state.closed++ }, { highWaterMark: 0 });
  }
  return { state, generator, readable };
}

async function collect(items, into = [], each = async () => {}) {
  for await (const item of items) await each(into.push(item));
  return into;
}

test('is pushed when iteration begins, and keeps its slot to its end', async () => {
  const { generator, state } = sources();
  const queue = createQueue({ concurrency: 2 });
  const streams = Array.from({ length: 10 }, () => queue.stream(() => generator([10, 20])));
  expect(queue.size + queue.running).toBe(0);
  const all = Promise.all(streams.map((stream) => collect(stream)));
  await clock.tickAsync(29);
  expect(state.opened).toBe(2);
  expect([await finish(all), performance.now(), queue.stats().succeeded]).toEqual([Array(10).fill([10, 20]), 150, 10]);
});

test.each(['generator', 'readable'])('a %s that is left early is closed, and its task succeeds', async (kind) => {
  const made = sources();
  const queue = createQueue();
  const first = async () => {
    for await (const item of queue.stream(async () => made[kind]([10, 10]))) return item;
  };
  expect([await finish(first()), made.state.closed, queue.stats()]).toMatchObject([
    10,
    1,
    { running: 0, succeeded: 1 },
  ]);
});

test('is retried before its first item, and not after', async () => {
  const { generator, state } = sources();
  const got = [];
  const stream = createQueue({ retry: 5 }).stream(({ attempt }) => generator(attempt === 1 ? ['fail'] : [5, 'fail']));
  await expect(finish(collect(stream, got))).rejects.toThrow('broken');
  expect([got, state]).toEqual([[5], { opened: 2, closed: 2 }]);
});

test("timeout bounds the wait for each item, and not the consumer's own time", async () => {
  const { readable, state } = sources();
  const queue = createQueue({ timeout: 100, retry: 3 });
  const got = [];
  const outcome = track(
    collect(
      queue.stream(() => readable([90, 90, 5000])),
      got,
      () => sleep(500),
    ),
  );
  await clock.tickAsync(1300);
  expect([got, outcome.error.name, outcome.at, state, queue.running]).toEqual([
    [90, 90],
    'TimeoutError',
    1280,
    { opened: 1, closed: 1 },
    0,
  ]);
});

test.each([
  ['its signal', (signal) => ({ signal }), 'AbortError'],
  ['its deadline', () => ({ deadline: 50 }), 'DeadlineError'],
])('%s frees the slot while the consumer is busy, who hears of it next', async (_name, optionsFor, name) => {
  const { generator, state } = sources();
  const [queue, controller] = [createQueue(), new AbortController()];
  setTimeout(() => controller.abort(), 50);
  const outcome = track(
    collect(
      queue.stream(() => generator([10, 10]), optionsFor(controller.signal)),
      [],
      () => sleep(500),
    ),
  );
  await clock.tickAsync(50);
  expect([queue.running, state.closed]).toEqual([0, 1]);
  await clock.runAllAsync();
  expect([outcome.error.name, outcome.at]).toEqual([name, 510]);
});

test('that is left while it waits for its turn never opens', async () => {
  const { generator, state } = sources();
  const queue = createQueue({ paused: true });
  const stream = queue.stream(() => generator([1]));
  const asked = stream.next();
  await stream.return();
  expect([await asked, queue.size, state.opened]).toEqual([{ done: true, value: undefined }, 0, 0]);
});

test('that opens after its timeout is closed at once', async () => {
  const { readable, state } = sources();
  const stream = createQueue({ timeout: 10 }).stream(() => sleep(50).then(() => readable([1])));
  await expect(finish(collect(stream))).rejects.toThrow('ran longer');
  expect(state).toEqual({ opened: 1, closed: 1 });
});

test('can correct its cost at its end, on its key', async () => {
  const tokens = slidingWindow({ limit: 100, interval: '1h', unit: 'tokens' });
  async function* reply({ setCost }) {
    yield 'text';
    setCost({ tokens: 7 });
  }
  await collect(createQueue({ perKey: () => [tokens] }).stream(reply, { key: 'a', cost: { tokens: 50 } }));
  expect(tokens.remaining()).toBe(93);
});

test('names what is wrong with its function or options', async () => {
  await expect(collect(createQueue().stream(() => 5))).rejects.toThrow(
    'an async iterable, a ReadableStream or a Response, got 5',
  );
  expect(() => createQueue().stream(() => {}, { dedupe: 'a' })).toThrow('Unknown option "dedupe"');
});

test('that is left aborts its signal, and one that ends does not', async () => {
  const signals = [];
  async function* source({ signal }) {
    yield signals.push(signal);
  }
  const queue = createQueue();
  for await (const _ of queue.stream(source)) break;
  for await (const _ of queue.stream(source));
  expect([signals.map(({ aborted }) => aborted), queue.stats().succeeded]).toEqual([[true, false], 2]);
});

test('closes a Node stream that opens after its timeout, without an uncaught error', async () => {
  const opened = [];
  const open = ({ signal }) => sleep(50).then(() => opened[opened.push(new PassThrough({ signal })) - 1]);
  await expect(finish(createQueue({ timeout: 10 }).stream(open).next())).rejects.toThrow('ran longer');
  expect(opened[0].destroyed).toBe(true);
});

test('cancels the bodies of the refusals that it retries, and leaves the last to the consumer', async () => {
  const cancelled = [];
  const refusal = ({ attempt }) =>
    new Response(new ReadableStream({ cancel: () => void cancelled.push(attempt) }), { status: 503 });
  await expect(finish(createQueue({ retry: 2 }).stream(refusal).next())).rejects.toThrow('503');
  expect(cancelled).toEqual([1, 2]);
});
