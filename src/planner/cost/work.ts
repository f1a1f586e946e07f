/** What one replica of the model does in one step. */
export interface BatchWork {
  /** Sequences that make a token, and their mean length. */
  decodes: number;
  contextTokens: number;
  /** Prompts that advance, the tokens that each advances by, and those that each already has cached. */
  prompts: number;
  promptTokens: number;
  cachedTokens: number;
}

export function decodeWork(decodes: number, contextTokens: number): BatchWork {
  return { decodes, contextTokens, prompts: 0, promptTokens: 0, cachedTokens: 0 };
}

export function prefillWork(prompts: number, promptTokens: number, cachedTokens = 0): BatchWork {
  return { decodes: 0, contextTokens: 0, prompts, promptTokens, cachedTokens };
}

export function batchTokens({ decodes, prompts, promptTokens }: BatchWork): number {
  return decodes + prompts * promptTokens;
}

/** The time of two things done at once: a roofline with a rounded corner, since near-equal ones overlap only in part. */
export function overlappedTime(a: number, b: number): number {
  return Math.sqrt(a * a + b * b);
}
