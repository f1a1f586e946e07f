// Conversions between numbers and the bits of the two 16-bit float formats. Encoding rounds to nearest even.

const float = new Float32Array(1);
const word = new Uint32Array(float.buffer);

export function fromBf16(bits: number): number {
  word[0] = bits << 16;
  return float[0] as number;
}

export function toBf16(value: number): number {
  if (Number.isNaN(value)) return 0x7fc0;
  float[0] = value;
  const bits = word[0] as number;
  return (bits + 0x7fff + ((bits >>> 16) & 1)) >>> 16;
}

export function fromF16(bits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  if ((bits & 0x7c00) === 0x7c00) return bits & 0x3ff ? Number.NaN : sign * Infinity;
  word[0] = (bits & 0x7fff) << 13;
  // The exponent biases are 127 and 15.
  return sign * (float[0] as number) * 2 ** 112;
}

export function toF16(value: number): number {
  if (Number.isNaN(value)) return 0x7e00;
  float[0] = value;
  const sign = ((word[0] as number) >>> 16) & 0x8000;
  const bits = (word[0] as number) & 0x7fffffff;
  const magnitude = Math.abs(float[0] as number);
  if (magnitude >= 65520) return sign | 0x7c00;
  if (magnitude < 2 ** -14) return sign | roundToEven(magnitude * 2 ** 24);
  return sign | ((bits - (112 << 23) + 0xfff + ((bits >>> 13) & 1)) >>> 13);
}

/** The nearest integer, for |value| < 2⁵¹: a double of this size has no bits left for a fraction. */
export function roundToEven(value: number): number {
  return value + 1.5 * 2 ** 52 - 1.5 * 2 ** 52;
}
