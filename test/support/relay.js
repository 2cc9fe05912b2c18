import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const host = '127.0.0.1';

/** A relay in front of a server on loopback. It adds `latency` ms to each round trip, and its connections can be cut. */
export async function startRelay(port, latency = 0) {
  const sockets = new Set();
  let swallows = false;
  function cut() {
    for (const socket of sockets) socket.destroy();
  }
  const later = (step) => (latency > 0 ? setTimeout(step, latency / 2) : step());
  const server = createServer((inner) => {
    const outer = connect(port, host);
    for (const socket of [inner, outer]) sockets.add(socket.setNoDelay().on('error', () => {}));
    inner.on('close', () => later(() => outer.end()));
    outer.on('close', () => later(() => inner.end()));
    inner.on('data', (data) => later(() => outer.write(data)));
    outer.on('data', (data) => {
      if (!swallows) return later(() => inner.write(data));
      swallows = false;
      cut();
    });
  }).listen(0, host);
  await once(server, 'listening');
  return {
    port: server.address().port,
    /** The next command runs, but the connection drops before its reply. */
    loseNextReply() {
      swallows = true;
    },
    stop() {
      cut();
      server.close();
    },
  };
}
