// Each makes a queue and gives its `push(fn, options)`. Imports are inside, so that a process loads one library.
const paceline = (options) => async (workload) => {
  const library = await import('../dist/index.js');
  const queue = library.createQueue({ concurrency: 10, ...options, ...workload.paceline?.(library) });
  if (workload.poolKeys) return library.pool(queue, workload.poolKeys, (_, fn) => fn());
  return (fn, taskOptions) => queue.push(fn, taskOptions);
};

export const contenders = {
  paceline: paceline({}),
  'paceline, keepContext off': paceline({ keepContext: false }),
  async createLimiter(workload) {
    const library = await import('../dist/index.js');
    return library.createLimiter({ concurrency: 10, ...workload.paceline?.(library) });
  },
  async 'p-limit'() {
    const limit = (await import('p-limit')).default(10);
    return (fn) => limit(fn);
  },
  async fastq() {
    const queue = (await import('fastq')).default.promise((fn) => fn(), 10);
    return (fn) => queue.push(fn);
  },
  async 'p-queue'() {
    const queue = new (await import('p-queue')).default({ concurrency: 10 });
    return (fn, options) => queue.add(fn, options);
  },
  async '@henrygd/queue'() {
    const queue = (await import('@henrygd/queue')).newQueue(10);
    return (fn) => queue.add(fn);
  },
  'a bare abort listener': () => (_fn, options) =>
    new Promise((_resolve, reject) => options?.signal.addEventListener('abort', () => reject(options.signal.reason))),
  async 'p-throttle'() {
    return (await import('p-throttle')).default({ limit: 1e7, interval: 1000, strict: true })((fn) => fn());
  },
};
