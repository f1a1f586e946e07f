export function formatCount(amount: number, noun: string): string {
  return `${amount.toLocaleString("en-US")} ${noun}${amount === 1 ? "" : /(ch|s)$/.test(noun) ? "es" : "s"}`;
}

export function formatBytes(amount: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(amount, 1)) / 3), 4);
  return `${(amount / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function formatDuration(ms: number): string {
  if (ms < 10) return `${Math.round(ms * 10) / 10} ms`;
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 120_000) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 7_200_000 ? `${Math.round(ms / 60_000)} min` : `${Math.round(ms / 3_600_000)} h`;
}

/** Three significant digits, or a whole number when it has more. */
export function rounded(value: number): number {
  return Math.abs(value) >= 100 ? Math.round(value) : Number(value.toPrecision(3));
}

export function roundedAll(numbers: Record<string, number>): Record<string, number> {
  return Object.fromEntries(Object.entries(numbers).map(([name, value]) => [name, rounded(value)]));
}

export function roundedDuration(ms: number): string {
  return ms < 1000 ? `${rounded(ms)} ms` : `${rounded(ms / 1000)} s`;
}

export function roundedCount(count: number, noun: string): string {
  return `${rounded(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** A whole number, given as a number or as a spreadsheet writes one. Anything else gives `undefined`. */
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
