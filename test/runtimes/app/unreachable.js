// Prints how many attempts each kind of call gets at a port that is closed.
import { createHttpQueue, limitFetch } from 'paceline/http';

const [url, retry] = [process.argv[2], { retries: 1, delay: 1 }];
const POST = { method: 'POST', body: 'x' };

async function attempts(queue, call) {
  await call.catch(() => {});
  return queue.stats().retried + 1;
}
const limited = (init, send = limitFetch({ retry })) => attempts(send.queue, send(url, init));
const wrapped = (queue) =>
  attempts(
    queue,
    queue.push(() => fetch(url)),
  );

console.warn = () => {};
console.log(
  JSON.stringify({
    read: await limited(),
    write: await limited(POST),
    writeThatFollowsNoRedirect: await limited({ ...POST, redirect: 'manual' }),
    wrappedRead: await wrapped(createHttpQueue({ idempotent: true })),
    unknownFunction: await wrapped(createHttpQueue()),
  }),
);
