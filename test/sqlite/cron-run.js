// One run of a script that wants 10 calls of a daily 25. It sends word of each, and may be killed in its last.
import Database from 'libsql';
import { createQueue, slidingWindow } from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

const { file, isKilled } = JSON.parse(process.argv[2]);
const queue = createQueue({
  limits: [slidingWindow({ limit: 25, interval: '1d' })],
  maxWait: 0,
  shared: sharedLimits({ db: new Database(file), name: 'api' }),
});
for (let call = 1; call <= 10; call++) {
  const send = () => {
    process.send('sent');
    if (isKilled && call === 10) process.kill(process.pid, 'SIGKILL');
  };
  await queue.push(send).catch(() => {});
}
process.disconnect();
