// A BullMQ worker with a limit for each tenant. It sends the start of each job.
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { createQueue, slidingWindow } from 'paceline';
import { limitProcessor } from 'paceline/bullmq';
import { sharedLimits } from 'paceline/redis';
import { machineNow } from '../support/windows.js';

const { connection, rate, takes } = JSON.parse(process.argv[2]);
const queue = createQueue({
  perKey: () => [slidingWindow(rate)],
  shared: sharedLimits({ client: new Redis(connection), name: 'tenants' }),
});

async function work(job) {
  process.send({ tenant: job.data.tenant, at: machineNow() });
  await sleep(takes);
}

const processor = limitProcessor(queue, work, { key: (job) => job.data.tenant, maxWait: 200 });
await new Worker('tenants', processor, {
  connection,
  concurrency: 4,
  lockDuration: 2000,
  stalledInterval: 500,
}).waitUntilReady();
process.send('ready');
