const { batch, createLimiter, createQueue, pool, spacing } = require('paceline');
const { createHttpQueue, limitFetch } = require('paceline/http');

/** Long enough for the queue to give the event loop a turn. */
async function work() {
  for (const end = Date.now() + 6; Date.now() < end; );
  return 1;
}

test('tasks wait for one another', async () => {
  const limit = createLimiter({ concurrency: 1 });
  expect(await createQueue({ concurrency: 1 }).pushAll([work, work, work])).toEqual([1, 1, 1]);
  expect(await Promise.all(Array.from({ length: 30 }, () => limit(work)))).toHaveLength(30);
});

test('the helpers work on an HTTP queue', async () => {
  const api = createHttpQueue({ limits: [spacing({ interval: 5 })] });
  const { signal } = new AbortController();
  const results = [
    pool(api, ['east'], ({ key }) => key)(),
    batch(api, (items) => items)(2),
    api.map([3], (item) => item, { signal }).next(),
    api.push(work, { dedupe: 'same' }),
    api.push(work, { dedupe: 'same' }),
  ];
  expect(await Promise.all(results)).toEqual(['east', 2, { done: false, value: 3 }, 1, 1]);
});

test('limitFetch retries through a mock', async () => {
  const answer = (status) => ({ status, headers: new Headers({ 'retry-after-ms': '5' }) });
  const fetch = jest.fn().mockResolvedValueOnce(answer(429)).mockResolvedValue(answer(200));
  expect((await limitFetch({ fetch })('/items', { method: 'POST', body: '{}' })).status).toBe(200);
});
