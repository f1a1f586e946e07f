import { durationMs, durationSchema, sizeSchema } from "../../api/values.js";
import type { PlatformQuestion } from "../../planner/questions.js";
import type { TierGoal } from "../../policy/types.js";
import { InputError } from "../../support/errors.js";
import type { GoalOptions, PlatformOptions } from "./options.js";

/** The options with their platform's flags checked and converted. */
export function questionOf<Options extends PlatformOptions>(
  options: Options,
): Omit<Options, "kvBytes"> & PlatformQuestion {
  const { memoryPerDevice, kvBytes } = options;
  if (memoryPerDevice !== undefined && !sizeSchema.safeParse(memoryPerDevice).success) {
    throw new InputError(`--memory-per-device must be a size such as 512Mi or 80Gi, not "${memoryPerDevice}"`);
  }
  return { ...options, kvBytes: kvBytes === undefined ? undefined : Number(kvBytes) };
}

export function millisecondsOf(text: string | undefined, flag: string): number | undefined {
  if (!text) return undefined;
  if (durationSchema.safeParse(text).success) return durationMs(text);
  throw new InputError(`${flag} needs a duration such as 500ms, 30s or 5m, not "${text}"`);
}

/** The tiers that the flags ask for, if any. */
export function tiersOf({ tier, timeToFirstToken, timePerToken }: GoalOptions): TierGoal[] | undefined {
  if (!tier) {
    const timeToFirstTokenMs = millisecondsOf(timeToFirstToken, "--time-to-first-token");
    const timePerTokenMs = millisecondsOf(timePerToken, "--time-per-token");
    return timeToFirstToken || timePerToken ? [{ name: "default", timeToFirstTokenMs, timePerTokenMs }] : undefined;
  }
  const tiers = tier.map((text) => {
    const [name = "", first, each, ...extra] = text.split(":");
    if (!/^[A-Za-z0-9][-\w]*$/.test(name) || extra.length > 0) {
      throw new InputError(`--tier must look like interactive:500ms:25ms, interactive::25ms or batch, not "${text}"`);
    }
    return {
      name,
      timeToFirstTokenMs: millisecondsOf(first, "--tier"),
      timePerTokenMs: millisecondsOf(each, "--tier"),
    };
  });
  if (new Set(tiers.map(({ name }) => name)).size < tiers.length)
    throw new InputError("each --tier needs its own name");
  return tiers;
}
