import { InputError } from "../../support/errors.js";

export interface TraceRequest {
  /** Since the first request. */
  arrivalMs: number;
  inputTokens: number;
  outputTokens: number;
  /** Another sample of the same prompt has prefilled it. */
  sharesPrefill?: boolean;
  /** Without one, the request is of the last tier. */
  tier?: string | undefined;
}

/** What traces call each field, in lower case and without punctuation. */
const spellings = {
  time: ["timestamp", "time", "arrival", "arrivaltime"],
  input: ["contexttokens", "inputlength", "inputtokens", "prompttokens", "prompttokenids"],
  output: ["generatedtokens", "outputlength", "outputtokens", "completiontokens", "tokenids"],
  tier: ["tier", "servicetier"],
  prompt: ["promptindex"],
};

export type Field = keyof typeof spellings;

/** One request as its file gives it. `where` is the file and line. */
export interface TraceRow extends Partial<Record<Field, unknown>> {
  where: string;
}

const fields = new Map(
  Object.entries(spellings).flatMap(([field, names]) => names.map((name) => [name, field as Field])),
);

export function fieldNamed(name: string): Field | undefined {
  return fields.get(name.toLowerCase().replace(/[^a-z]/g, ""));
}

const maxTokens = 100_000_000;

/** A length, given as a number or as a spreadsheet writes one. */
export function tokensOf(row: TraceRow, field: "input" | "output"): number {
  const value = row[field];
  const text = String(value ?? "")
    .normalize("NFKC")
    .trim();
  if (text === "")
    throw new InputError(`${row.where} gives no ${field} length (${spellings[field].slice(0, 2).join(" or ")})`);
  // A count has no fraction, so a separator before three digits can only group thousands.
  const plain = /^[1-9]\d{0,2}([.,' ]\d{3})+([.,]00?)?$/.test(text)
    ? text.replace(/[.,]00?$/, "").replace(/\D/g, "")
    : text.replace(",", ".");
  const count = /^\+?\d[\d.]*(e\+?\d+)?$/i.test(plain) ? Number(plain) : Number.NaN;
  if (Number.isInteger(count) && count <= maxTokens) return count;
  throw new InputError(`${row.where}: the ${field} length must be a whole number of tokens, not "${text}"`);
}
