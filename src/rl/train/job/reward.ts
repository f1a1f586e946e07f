import { runInNewContext } from "node:vm";
import { z } from "zod";
import { durationMs } from "../../../api/fields.js";
import type { TrainingJobSpec } from "../../../api/training-job.js";
import { type Clock, sleep } from "../../../support/clock.js";
import { codeOf, InputError, messageOf } from "../../../support/errors.js";
import type { PromptRow } from "../../rollout/prompts.js";

type RewardSpec = TrainingJobSpec["reward"];

export interface RewardSample {
  text: string;
  finish_reason: string;
  token_ids: number[];
}

export interface RewardFunction {
  /** Throws if the row lacks what scoring needs, so that this is found before training starts. */
  check(row: PromptRow): void;
  score(row: PromptRow, samples: RewardSample[]): Promise<number[]>;
}

interface RewardOptions {
  token?: string;
  clock: Clock;
  signal: AbortSignal;
}

const patternTimeoutMs = 10_000;
const httpTries = 5;

/** Builds the job's reward: an exact match, a regular expression or a call to an HTTP endpoint. */
export function createReward({ exactMatch, pattern, http }: RewardSpec, options: RewardOptions): RewardFunction {
  // `fetch` would quote such a token in its error.
  if (!/^[ -~]*$/.test(options.token?.trim() ?? "")) {
    throw new InputError("reward.http.tokenSecret must hold one line of plain ASCII");
  }
  if (http) return { check: () => {}, score: (row, samples) => askEndpoint(http, row, samples, options) };
  const field = exactMatch?.field ?? pattern?.field;
  const extract = pattern ? lastMatches(pattern.regex) : (texts: string[]): string[] => texts;
  return {
    check: (row) => field && answerOf(row, field),
    score: async (row, samples) =>
      extract(samples.map(({ text }) => text)).map((found) =>
        Number(found !== undefined && (field === undefined || found.trim() === answerOf(row, field))),
      ),
  };
}

function answerOf({ where, columns }: PromptRow, field: string): string {
  const answer = columns?.[field];
  if (typeof answer === "string" || typeof answer === "number") return String(answer).trim();
  const problem = answer === undefined ? "is missing" : "must be text or a number";
  throw new InputError(`${where}: "${field}", which the reward compares with, ${problem}`);
}

/** Finds in each text the first group of the last match, or all of that match if the pattern has no group. */
function lastMatches(source: string): (texts: string[]) => (string | undefined)[] {
  let regex: RegExp;
  try {
    regex = new RegExp(source, "g");
  } catch (error) {
    throw new InputError(`reward.pattern.regex is not valid: ${messageOf(error)}`);
  }
  return (texts) => {
    const find = (): (string | undefined)[] =>
      texts.map((text) => [...text.matchAll(regex)].at(-1)).map((match) => match?.[1] ?? match?.[0]);
    try {
      // Only a script's timeout can interrupt a pattern that backtracks without end.
      return runInNewContext("find()", { find }, { timeout: patternTimeoutMs });
    } catch {
      throw new InputError(
        `reward.pattern.regex took over ${patternTimeoutMs / 1000} s on one prompt's samples; simplify it`,
      );
    }
  };
}

async function askEndpoint(
  { url, timeout }: NonNullable<RewardSpec["http"]>,
  { input, columns }: PromptRow,
  samples: RewardSample[],
  { token, clock, signal }: RewardOptions,
): Promise<number[]> {
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token.trim()}` }) };
  const body = JSON.stringify({ ...input, columns: columns ?? {}, samples });
  const endpoint = `the reward endpoint at ${new URL(url).host}`;
  for (let tries = 1; ; tries++) {
    try {
      const within = AbortSignal.any([signal, AbortSignal.timeout(Math.ceil(durationMs(timeout)))]);
      const response = await fetch(url, { method: "POST", headers, body, redirect: "manual", signal: within });
      return rewardsIn(response.status, await response.text(), samples.length, endpoint);
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof InputError) throw error;
      const cause = (error instanceof Error && codeOf(error.cause)) || messageOf(error);
      if (tries === httpTries) throw new Error(`${endpoint} failed ${tries} times: ${cause}`);
      await sleep(clock, 250 * 2 ** tries, signal);
    }
  }
}

function rewardsIn(status: number, text: string, count: number, endpoint: string): number[] {
  const answer = `status ${status} and ${JSON.stringify(text.slice(0, 200))}`;
  if (status >= 500 || status === 408 || status === 429) throw new Error(answer);
  try {
    if (status === 200) return z.object({ rewards: z.array(z.number()).length(count) }).parse(JSON.parse(text)).rewards;
  } catch {
    // The message below says what was expected.
  }
  throw new InputError(`${endpoint} answered with ${answer}; it must give 200 and {"rewards": [${count} numbers]}`);
}
