// Numbers as text. The live view's page loads this file too, so it imports nothing.

/** An exact count with its noun, such as `1,024 tokens` or `2 switches`. */
export function formatCount(amount: number, noun: string): string {
  return `${amount.toLocaleString("en-US")} ${noun}${amount === 1 ? "" : /(ch|s)$/.test(noun) ? "es" : "s"}`;
}

/** In decimal units, such as `1.2 MB`. */
export function formatBytes(amount: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(amount, 1)) / 3), 4);
  return `${(amount / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** In GiB, the unit in which device memory is given. */
export function formatGibibytes(bytes: number): string {
  const gibibytes = bytes / 2 ** 30;
  return `${Number(gibibytes.toPrecision(gibibytes < 1000 ? 3 : 4))} GiB`;
}

export function formatPercent(fraction: number): string {
  return `${(100 * fraction).toFixed(1)}%`;
}

/** A measured time, in the unit that suits it, from milliseconds to hours. */
export function formatDuration(ms: number): string {
  if (ms < 10) return `${Math.round(ms * 10) / 10} ms`;
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 120_000) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 7_200_000 ? `${Math.round(ms / 60_000)} min` : `${Math.round(ms / 3_600_000)} h`;
}

/** Rounds an estimate to three significant digits, or to a whole number if it has more. */
export function rounded(value: number): number {
  return Math.abs(value) >= 100 ? Math.round(value) : Number(value.toPrecision(3));
}

export function roundedAll(numbers: Record<string, number>): Record<string, number> {
  return Object.fromEntries(Object.entries(numbers).map(([name, value]) => [name, rounded(value)]));
}

/** An estimated time, as the policy and the planner give it. */
export function roundedDuration(ms: number): string {
  return ms < 1000 ? `${rounded(ms)} ms` : `${rounded(ms / 1000)} s`;
}

/** An estimated count, which may have a fraction, with its noun. */
export function roundedCount(count: number, noun: string): string {
  return `${rounded(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** Parses a whole number, also in the forms that spreadsheets write. Anything else gives `undefined`. */
export function parseCount(value: unknown): number | undefined {
  if (typeof value !== "string" && typeof value !== "number") return undefined;
  const text = String(value).normalize("NFKC").trim();
  // A count has no fraction, so a separator before three digits can only group thousands.
  const plain = /^[1-9]\d{0,2}([.,' ]\d{3})+([.,]00?)?$/.test(text)
    ? text.replace(/[.,]00?$/, "").replace(/\D/g, "")
    : text.replace(",", ".");
  const count = /^\+?\d[\d.]*(e\+?\d+)?$/i.test(plain) ? Number(plain) : Number.NaN;
  return Number.isSafeInteger(count) ? count : undefined;
}
