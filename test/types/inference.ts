// Never run: test/types/types.test.ts compiles this against the built package.
import { Octokit } from '@octokit/core';
import { type Job, Worker } from 'bullmq';
import { Cluster, Redis } from 'ioredis';
import OpenAI from 'openai';
import {
  adaptive,
  type Cost,
  createQueue,
  fromCallback,
  type Policy,
  pool,
  type Queue,
  slidingWindow,
  type TaskContext,
  type TaskStore,
  wrap,
} from 'paceline';
import { limitProcessor } from 'paceline/bullmq';
import { limitFetch, parseRateLimit } from 'paceline/http';
import { sharedLimits } from 'paceline/redis';
import { createClient, createCluster } from 'redis';
import { expectTypeOf } from 'vitest';

const queue = createQueue({ concurrency: undefined, timeout: '1s', retry: { when: (_error, attempt) => attempt < 2 } });

expectTypeOf(queue.push(() => 1)).toEqualTypeOf<Promise<number>>();
expectTypeOf(queue.push(async ({ attempt }) => `${attempt}`, { timeout: 5 })).toEqualTypeOf<Promise<string>>();
expectTypeOf(queue.pushAll([() => 1, async ({ signal }) => signal, 'plain'])).toExtend<
  Promise<[number, AbortSignal, 'plain']>
>();
expectTypeOf(queue.pushAll([1, 2].map((n) => async () => n))).toEqualTypeOf<Promise<number[]>>();
expectTypeOf(queue.map(['a'], async (item) => item.length, { key: (item) => item })).toExtend<AsyncIterable<number>>();

// Users' tests make contexts of their own, which a wider parameter would break.
expectTypeOf<TaskContext['setCost']>().toEqualTypeOf<(actual: Cost) => void>();

const identity = queue.wrap(async <T>(value: T) => value);
expectTypeOf(identity(new Date())).toEqualTypeOf<Promise<Date>>();
const first = queue.wrap(<T>(values: T[]) => values[0] as T);
expectTypeOf(first([new Date()])).toEqualTypeOf<Promise<Date>>();
declare function overloaded(id: number): Promise<Date>;
declare function overloaded(name: string): Promise<URL>;
expectTypeOf(queue.wrap(overloaded)(1)).toEqualTypeOf<Promise<Date>>();
expectTypeOf(wrap((n: number) => n + 1, { key: (n) => n.toFixed() })(1)).toEqualTypeOf<Promise<number>>();
expectTypeOf(queue.wrap(async (n: number, unit = 'ms') => n + unit, { cost: (n) => n })(1)).toEqualTypeOf<
  Promise<string>
>();
expectTypeOf(wrap(<T>(values: T[]) => values[0])([1])).toExtend<Promise<unknown>>();
const standalone = wrap(async <T>(value: T) => value, { concurrency: 1 });
expectTypeOf(standalone(new Date())).toEqualTypeOf<Promise<Date>>();
expectTypeOf(standalone.queue).toEqualTypeOf<Queue>();

const method = queue.wrap(
  function (this: { base: number }, n: number) {
    return this.base + n;
  },
  { cost: (n) => n },
);
expectTypeOf(method.call({ base: 1 }, 2)).toEqualTypeOf<Promise<number>>();
// @ts-expect-error `this` is missing
method(2);
// @ts-expect-error the option's argument is a string
wrap(async (name: string) => name, { cost: (name: number) => name });
// @ts-expect-error no such option
createQueue({ concurency: 1 });

const divide = fromCallback((a: number, b: number, done: (error: Error | null, result?: number) => void) =>
  done(null, a / b),
);
expectTypeOf(wrap(divide)(1, 2)).toEqualTypeOf<Promise<number>>();
const read = fromCallback((path: string, done: (error: Error | null, text: string) => void) => done(null, path));
expectTypeOf(read('a')).toEqualTypeOf<Promise<string>>();

queue.on('retry', (event) => expectTypeOf(event.delay).toEqualTypeOf<number>());
queue.on('success', (event) => expectTypeOf(event.result).toEqualTypeOf<unknown>());
// @ts-expect-error `start` has no error
queue.on('start', (event) => event.error);
// @ts-expect-error no such event
queue.on('idle', () => {});

declare const store: TaskStore;
const own: Policy = { waitFor: () => 0, charge() {} };
const moving = adaptive(slidingWindow({ limit: 1, interval: 1 }), { min: 1, max: 2 });
createQueue({ store, limits: [own, moving] });
expectTypeOf(moving.remaining()).toEqualTypeOf<number>();

new OpenAI({ fetch: limitFetch({ key: (request) => request.url }) });
new Octokit({ request: { fetch: limitFetch() } });
expectTypeOf(limitFetch()).toExtend<typeof fetch>();
parseRateLimit(new Response());

for (const client of [new Redis(), new Cluster([]), createClient(), createCluster({ rootNodes: [] })]) {
  createQueue({ shared: sharedLimits({ client, name: 'api' }) });
}
const processor = limitProcessor(queue, async (job: Job<{ tenant: string }>) => job.data.tenant, {
  key: (job) => job.data.tenant,
});
new Worker<{ tenant: string }, string>('jobs', processor);

{
  const { batch } = await import('paceline');
  const { createHttpQueue } = await import('paceline/http');
  const { default: OpenAI } = await import('openai');
  const { completions } = new OpenAI().chat;
  const api = createHttpQueue({ idempotent: true });

  const create = api.wrap(completions.create.bind(completions), { idempotent: false });
  const pending = create({ model: 'm', messages: [] });
  (await pending).choices[0].message satisfies { content: string | null };
  // @ts-expect-error: the wrapper's promise is a plain one
  pending.withResponse();
  for await (const chunk of api.stream(() => completions.create({ model: 'm', messages: [], stream: true })))
    chunk.choices[0].delta satisfies object;
  for await (const bytes of api.stream(() => fetch('/'))) bytes satisfies Uint8Array;
  // @ts-expect-error: only an HTTP queue knows the option
  queue.push(() => 1, { idempotent: true });
  api satisfies typeof queue;

  const ask = api.wrap(({ signal }, text: string) => [signal.aborted, text] as const, {
    context: true,
    dedupe: (text) => text.trim(),
  });
  (await ask('hi'))[1] satisfies string;
  // @ts-expect-error: the wrapper takes the arguments alone
  ask({}, 'hi');
  // An option may leave out trailing arguments.
  api.wrap((_, shop: string, id: number) => shop + id, { context: true, key: (shop) => shop.trim() });
  wrap((_, shop: string, id: number) => shop + id, { context: true, key: (shop) => shop.trim() });
  pool(api, ['east'], (_, prompt: string, n: number) => prompt + n, { cost: (prompt) => prompt.length });
  wrap((context, n: number) => n + context.attempt, { context: true })(1) satisfies Promise<number>;

  const lengthOf = batch(api, async (texts: string[]) => texts.map((text) => text.length || new Error('empty')), {
    cost: (text) => ({ tokens: text.length }),
  });
  lengthOf('a') satisfies Promise<number>;
  // @ts-expect-error: the item is a string
  lengthOf(1);

  for await (const each of queue.map(['a'], (item, { index }) => item.length + index, { settled: true }))
    if (each.status === 'fulfilled') [each.item, each.value] satisfies [string, number];
}

{
  const { createLimiter, pool } = await import('paceline');
  const { createHttpQueue } = await import('paceline/http');
  const isLive = Math.random() > 0.5;
  const limits = [isLive && slidingWindow({ limit: 1, interval: 1 }), null, undefined];
  createQueue({ limits, perKey: () => limits }).configure({ limits });
  createHttpQueue({ limits, perKey: (key) => (key === 'free' ? null : limits) });
  limitFetch({ limits, perKey: () => limits });
  wrap(() => 1, { limits });

  const limit = createLimiter({ limits, maxTransit: '1s' });
  expectTypeOf(limit(async () => 1, { cost: { tokens: 2 } })).toEqualTypeOf<Promise<number>>();
  limit.wrap((text: string) => text.length, { cost: (text) => text.length })('a') satisfies Promise<number>;
  // @ts-expect-error: only a queue has priorities
  limit(() => 1, { priority: 1 });

  const clients = { east: 1, west: 2 };
  const ask = pool(createHttpQueue(), ['east', 'west'], async ({ key }, text: string) => clients[key] + text.length, {
    cost: (text) => text.length,
    idempotent: true,
  });
  expectTypeOf(ask('a')).toEqualTypeOf<Promise<number>>();
  ask.remove('east');
  // @ts-expect-error: only an HTTP queue knows the option
  pool(queue, ['east'], () => 1, { idempotent: true });
  // @ts-expect-error: a pool chooses the key
  pool(queue, ['east'], () => 1, { key: 'east' });
}
