import { vi } from "vitest";

/** Retries `check` until it stops throwing. The deadline only ends a hung test. */
export function eventually<T>(check: () => T | Promise<T>, timeout = 120_000): Promise<T> {
  return vi.waitFor(check, { timeout, interval: 25 });
}
