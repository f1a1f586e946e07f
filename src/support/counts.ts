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
