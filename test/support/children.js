import { fork } from 'node:child_process';
import { once } from 'node:events';

/** Runs a script in a process of its own, with JSON for its argument, and collects what it sends. */
export function startChild(script, argument) {
  const child = fork(script, [JSON.stringify(argument)], { execArgv: [] });
  const messages = [];
  child.on('message', (message) => messages.push(message));
  return {
    messages,
    exited: once(child, 'close'),
    send: (message) => child.send(message),
    kill: () => child.kill('SIGKILL'),
  };
}
