const READS = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY'];

/** Whether the server may change something for a request with this method. */
export function isWrite(method: string): boolean {
  return !READS.includes(method.toUpperCase());
}

/** Whether applying such a request twice does no harm. */
export function isIdempotent(method: string): boolean {
  return !isWrite(method) || /^(PUT|DELETE)$/i.test(method);
}
