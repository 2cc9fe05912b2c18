// React Native's signals are those of the abort-controller package, whose path is the argument.
import { createRequire } from 'node:module';
import { limitFetch } from 'paceline/http';

globalThis.AbortController = createRequire(import.meta.url)(process.argv[2]).AbortController;
const stop = new AbortController();
const fetch = limitFetch({ fetch: async () => new Response('ok'), concurrency: 1, timeout: '1m' });
const calls = [fetch('http://127.0.0.1/'), fetch('http://127.0.0.1/', { signal: stop.signal })];
stop.abort();
console.log((await Promise.allSettled(calls)).map(({ value, reason }) => value?.status ?? reason.name).join());
