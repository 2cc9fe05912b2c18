/**
 * A short name for a text that must not be kept or shown, alike in every process. It holds 52 bits, which tell texts
 * apart and are too few to give a credential back.
 */
export function digestOf(text: string | Uint8Array): string {
  let [low, high] = [text.length, 0x9e3779b9];
  for (let index = 0; index < text.length; index++) {
    const code = typeof text === 'string' ? text.charCodeAt(index) : text[index];
    low = mix(low ^ code);
    high = mix(high + low);
  }
  return ((high >>> 12) * 2 ** 32 + (low >>> 0)).toString(36);
}

/** Lets every bit of the value change about half the bits of the result. */
function mix(value: number): number {
  const spread = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  return Math.imul(spread ^ (spread >>> 13), 0xc2b2ae35);
}
