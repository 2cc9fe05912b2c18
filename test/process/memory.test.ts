import { describe, expect, test } from 'vitest';
import { run } from '../support/run-script.js';

describe('the heap stays flat', () => {
  test.each([
    ['tasks', 'undefined'],
    ['one-off keys', "{ key: 'key ' + (batch * 1000 + n) }"],
  ])('over a million %s', (_name, options) => {
    const { printed } = run(`
      const limits = () => [slidingWindow({ limit: 1e6, interval: 5 })];
      const queue = createQueue({ concurrency: 10, timeout: '1h', limits: limits(), perKey: limits });
      let before;
      for (let batch = 0; batch < 1000; batch++) {
        await Promise.all(Array.from({ length: 1000 }, (_, n) => queue.push(async () => n, ${options})));
        if (batch === 50) before = await heap();
      }
      console.log(queue.stats().succeeded, (await heap()) - before < 3);`);
    expect(printed).toBe('1000000 true');
  });

  test('once 100,000 tenants have gone idle', () => {
    const { printed } = run(`
      const queue = createQueue({ concurrency: 10, perTenant: async () => ({ limits: [slidingWindow({ limit: 5, interval: 5 })] }) });
      const before = await heap();
      await Promise.all(Array.from({ length: 100_000 }, (_, tenant) => queue.push(() => {}, { tenant, replace: 'x' })));
      await new Promise((resolve) => setTimeout(resolve, 1100));
      await queue.take({ tenant: 'last' });
      console.log(queue.stats().succeeded, (await heap()) - before < 6);`);
    expect(printed).toBe('100001 true');
  });

  test('over an endless map', () => {
    const { printed } = run(`
      async function* naturals() { for (let n = 0; ; n++) yield n; }
      let before;
      for await (const n of createQueue({ concurrency: 4 }).map(naturals(), (item) => item)) {
        if (n === 10000) before = await heap();
        if (n === 300000) { console.log((await heap()) - before < 3); break; }
      }`);
    expect(printed).toBe('true');
  });
});
