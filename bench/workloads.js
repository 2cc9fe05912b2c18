// `run(push, count)` gives the cost of one task: microseconds, unless the workload says otherwise.
const work = async () => 1;
const never = () => new Promise(() => {});

const pushAtOnce = (optionsOf) => async (push, count) => {
  const promises = new Array(count);
  const began = performance.now();
  for (let n = 0; n < count; n++) promises[n] = push(work, optionsOf?.(n));
  await Promise.all(promises);
  return ((performance.now() - began) * 1000) / count;
};

/** Each caller awaits one task before it pushes the next. */
const steadily = (callers) => async (push, count) => {
  let left = count;
  const caller = async () => {
    while (left-- > 0) await push(work);
  };
  const began = performance.now();
  await Promise.all(Array.from({ length: callers }, caller));
  return ((performance.now() - began) * 1000) / count;
};

const underWindow = ({ slidingWindow }) => ({
  concurrency: Infinity,
  limits: [slidingWindow({ limit: 1e7, interval: 1000 })],
});

function fillSlots(push) {
  for (let n = 0; n < 10; n++) push(never);
}

const overPriorities = (levels) => ({ run: pushAtOnce((n) => ({ priority: (n * 7919) % levels })) });

function overKeys(count) {
  const keys = Array.from({ length: count }, (_, n) => `key ${n}`);
  return {
    paceline: ({ slidingWindow }) => ({ perKey: () => [slidingWindow({ limit: 1e7, interval: 1000 })] }),
    run: pushAtOnce((n) => ({ key: keys[n % count] })),
  };
}

/** Their limits keep them all in memory. With a key, that is what they wait for. */
function overTenants(count, key = undefined) {
  const tenants = Array.from({ length: count }, (_, n) => `tenant ${n}`);
  return {
    paceline: ({ concurrency, tokenBucket }) => ({
      perTenant: () => ({ limits: [tokenBucket({ limit: 1e7, interval: '1000000d' })] }),
      perKey: key && (() => [concurrency(5)]),
    }),
    run: pushAtOnce((n) => ({ tenant: tenants[n % count], key })),
  };
}

const besideBlockedKeys = (blocked) => ({
  paceline: ({ tokenBucket }) => ({
    perKey: (key) => (key === 'free' ? [] : [tokenBucket({ limit: 1, interval: '1d', initial: 0 })]),
  }),
  prepare(push) {
    for (let n = 0; n < blocked; n++) push(work, { key: `blocked ${n}` });
  },
  run: pushAtOnce(() => ({ key: 'free' })),
});

/** The worst case: each call must get past all the other keys, which are spent. */
const inPool = (count) => ({
  ...besideBlockedKeys(0),
  poolKeys: [...Array.from({ length: count - 1 }, (_, n) => `blocked ${n}`), 'free'],
  run: pushAtOnce(),
});

const abortEach = (inOrder) => ({
  prepare: fillSlots,
  async run(push, count) {
    const controllers = Array.from({ length: count }, () => new AbortController());
    const promises = controllers.map(({ signal }) => push(work, { signal }).catch(() => {}));
    const began = performance.now();
    for (const controller of inOrder(controllers)) controller.abort();
    await Promise.all(promises);
    return ((performance.now() - began) * 1000) / count;
  },
});

export const workloads = {
  plain: { run: pushAtOnce() },
  steady: { run: steadily(100) },
  window: { paceline: underWindow, run: pushAtOnce() },
  'steady window': { paceline: underWindow, run: steadily(10) },
  '100 priorities': overPriorities(100),
  '1,000 priorities': overPriorities(1000),
  '100 keys': overKeys(100),
  '1,000 keys': overKeys(1000),
  '1,000 tenants': overTenants(1000),
  '100,000 tenants': overTenants(100_000),
  '1,000 tenants at one key': overTenants(1000, 'api'),
  '100,000 tenants at one key': overTenants(100_000, 'api'),
  '10 blocked keys': besideBlockedKeys(10),
  '100,000 blocked keys': besideBlockedKeys(100_000),
  'a pool of 2': inPool(2),
  'a pool of 20': inPool(20),
  'a pool of 200': inPool(200),
  'abort oldest first': abortEach((controllers) => controllers),
  'abort newest first': abortEach((controllers) => controllers.toReversed()),
  heap: {
    prepare: fillSlots,
    run(push, count) {
      const used = () => {
        globalThis.gc();
        return process.memoryUsage().heapUsed;
      };
      const before = used();
      const promises = Array.from({ length: count }, () => push(async () => 1));
      return (used() - before) / promises.length;
    },
  },
};
