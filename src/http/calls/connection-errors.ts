import { isObject } from '../../checks.js';

const NO_CONNECTION = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT'];

/** The error and its causes. */
export function causesOf(error: unknown): Record<string, unknown>[] {
  const causes = [];
  for (let cause = error; isObject(cause) && causes.length < 5; cause = cause.cause) causes.push(cause);
  return causes;
}

/** Whether the error is of a connection that was never made, and shows no other address than `url`. */
export function failedToConnect(error: unknown, url: URL | undefined): boolean {
  const cause = causesOf(error).findLast(({ code }) => NO_CONNECTION.includes(code as string));
  if (!cause || !url) return cause !== undefined;
  const ownPort = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
  // node-fetch names the URL in its message alone.
  const { port = ownPort, hostname = url.hostname } = cause;
  const named = /^request to (\S+) failed/.exec(String(cause.message))?.[1] ?? url.href;
  return Number(port) === ownPort && hostname === url.hostname && named === url.href;
}
