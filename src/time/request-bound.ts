/**
 * Whether timers and I/O belong to a request, as in workerd. There a timer dies with the request that set it, and its
 * id means another timer in another request.
 */
export const IS_REQUEST_BOUND: boolean = globalThis.navigator?.userAgent === 'Cloudflare-Workers';

/** How often such a runtime looks after its waiting tasks, in ms. */
export const HEARTBEAT = 100;
