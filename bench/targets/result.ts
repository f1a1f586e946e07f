/** What every part of the benchmark is given. */
export interface Setting {
  /** The generated `bench` model. */
  modelPath: string;
  /** For prompts and outputs. */
  folder: string;
  repeats: number;
}

export type Goal = { atLeast: number } | { atMost: number };

/** One ratio, and the two medians that it came from. */
export interface Result {
  measure: string;
  ratio: number;
  goal?: Goal;
  detail: string;
}

/** 1 when the goal is just met, and more when it is passed. */
export function attainment(ratio: number, goal: Goal): number {
  return "atLeast" in goal ? ratio / goal.atLeast : goal.atMost / Math.max(0, ratio);
}

export function goalText(goal: Goal): string {
  return "atLeast" in goal ? `≥ ${goal.atLeast}` : `≤ ${goal.atMost}`;
}

export function ratioText(ratio: number): string {
  return ratio.toFixed(ratio < 10 ? 2 : 0);
}
