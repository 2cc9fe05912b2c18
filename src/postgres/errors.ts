// PostgreSQL's error codes, as its manual lists them. One that is not named here is an outage, which passes.

export const NO_TABLE = '42P01';
export const READ_ONLY = '25006';

/** A server that has been read-only for so many ms, and has never worked, is taken for a replica and not for a failover. */
const LONGEST_FAILOVER = 10_000;

export const codeOf = (error: unknown): string => String(Object(error).code);

/** A missing right, login, database or schema; a table of another shape; a replica. It has failed for `lasted` ms. */
export function isWrongSetUp(error: unknown, lasted: number): boolean {
  return codeOf(error) === READ_ONLY ? lasted > LONGEST_FAILOVER : /^(42|28|3D|3F|0A)/.test(codeOf(error));
}

/** The wait for the lock was too long, or that for the client's next statement. */
export function isOfSlowStore(error: unknown): boolean {
  return ['55P03', '25P03'].includes(codeOf(error));
}
