import * as paceline from 'paceline';
import * as http from 'paceline/http';
import { makeJob } from './job.js';

// At module scope, where timers and random numbers are forbidden.
const jobs = { queue: makeJob(paceline, http), limiter: makeJob(paceline, http, 'limiter') };
const serial = paceline.createQueue({ concurrency: 1, timeout: 500, retry: { retries: 1, delay: 50 } });

export default {
  async fetch(request) {
    const { searchParams } = new URL(request.url);
    const url = searchParams.get('url');
    const job = jobs[searchParams.get('by')];
    if (job) return Response.json(await job(url, Number(searchParams.get('calls'))));
    // A signal and a response belong to the request that made them, and can be used there alone.
    async function work({ signal, attempt }) {
      if (attempt === 1) await new Promise((_resolve, reject) => signal.addEventListener('abort', reject));
      return fetch(url, { signal });
    }
    const response = await serial.push(work, { signal: new AbortController().signal });
    return new Response(await response.text());
  },
};
