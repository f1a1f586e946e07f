import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { InputError } from "../../src/support/errors.js";

export const seeded = { seed: 20_260_101 };

/** Sets keys of a JSON file; `undefined` removes one. */
export function editJson(folder: string, file: string, changes: object) {
  const path = join(folder, file);
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, "utf8")), ...changes }));
}

/** The message of the InputError that `work` must end in. */
export async function refusal(work: () => unknown) {
  const error = await Promise.resolve()
    .then(work)
    .then(
      () => undefined,
      (thrown) => thrown,
    );
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).not.toContain("\n");
  return error.message as string;
}
