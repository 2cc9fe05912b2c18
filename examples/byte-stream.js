// Shows a limit on bytes: an upload is held to 400 kB a second, by taking a turn for each chunk.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createQueue, tokenBucket } from 'paceline';

const BURST = 16_000;

console.log('Uploading 800 kB under a limit of 400 kB a second');

const server = createServer(async (request, response) => {
  let bytes = 0;
  for await (const chunk of request) bytes += chunk.length;
  response.end(`${bytes}`);
}).listen(0, '127.0.0.1');
await once(server, 'listening');
const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());

const queue = createQueue({
  limits: [tokenBucket({ limit: 400_000, interval: '1s', burst: BURST, initial: 0, unit: 'bytes' })],
});

const throttle = new TransformStream({
  async transform(chunk, output) {
    // A cost above the burst could never fit. Half of it leaves the bucket room to fill while a timer is late.
    for (let from = 0; from < chunk.length; from += BURST / 2) {
      const piece = chunk.subarray(from, from + BURST / 2);
      await queue.take({ cost: { bytes: piece.length } });
      output.enqueue(piece);
    }
  },
});

const body = new Blob([new Uint8Array(800_000)]).stream().pipeThrough(throttle);
const began = performance.now();
const init = { method: 'POST', body, duplex: 'half' };
const response = await fetch(`http://127.0.0.1:${port}/`, init);
const bytes = Number(await response.text());
server.close().closeAllConnections();
console.log(`${bytes} bytes received at ${Math.round(bytes / (performance.now() - began))} kB a second`);
