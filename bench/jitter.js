// One limiter on the main job, in a process of its own. Sends its refusals and the time that it took.
import { callMany, jitteryFetch, startExpress } from '../test/support/http-servers.js';

const [limit, interval] = [20, 500];

const paceline = (options) => async (send) => {
  const { slidingWindow, wrap } = await import('../dist/index.js');
  return wrap(send, { limits: [slidingWindow({ limit, interval })], ...options });
};

const limiters = {
  paceline: paceline({ maxTransit: '1s' }),
  'paceline without maxTransit': paceline({}),
  async "paceline's createLimiter"(send) {
    const { createLimiter, slidingWindow } = await import('../dist/index.js');
    return createLimiter({ limits: [slidingWindow({ limit, interval })], maxTransit: '1s' }).wrap(send);
  },
  async 'p-queue, strict'(send) {
    const queue = new (await import('p-queue')).default({ intervalCap: limit, interval, strict: true });
    return (url) => queue.add(() => send(url));
  },
  async 'p-throttle, strict'(send) {
    return (await import('p-throttle')).default({ limit, interval, strict: true })(send);
  },
  async 'Bottleneck, minTime'(send) {
    return new (await import('bottleneck')).default({ minTime: interval / limit }).wrap(send);
  },
  async limiter(send) {
    const limiter = new (await import('limiter')).RateLimiter({ tokensPerInterval: limit, interval });
    return (url) => limiter.removeTokens(1).then(() => send(url));
  },
};

const [server, warmUp] = await Promise.all([startExpress({ limit, windowMs: interval }), startExpress({})]);
await callMany(fetch, warmUp.url, limit);
const call = await limiters[JSON.parse(process.argv[2])](jitteryFetch());
const began = performance.now();
const statuses = await callMany(call, server.url);
const pace = ((statuses.length / limit - 1) * interval) / (performance.now() - began);
process.send({ refusals: statuses.filter((status) => status === 429).length, pace }, () => process.exit());
