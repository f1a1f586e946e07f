/** A fault in what the user gave us. Its message says what is wrong, where, and what would work. */
export class InputError extends Error {
  override readonly name: string = "InputError";
}

/** A wait that reached its deadline. Its message names what never came. */
export class DeadlineError extends Error {
  override readonly name: string = "DeadlineError";
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error ? String(error.code) : undefined;
}

/** What `work` returns, or undefined if it refuses its input. Any other error is thrown on. */
export function unlessInputError<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}
