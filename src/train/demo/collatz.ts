/** The demo model knows the paths that start from 2 to 99. */
const problems = 98;

/** Of each 37 lessons in a problem, 24 break off if the path is long enough: one after each of its first 24 steps. */
const [cycle, lastBreak] = [37, 24];

export interface Lesson {
  question: string;
  answer: string;
  /** It does not break off with "...". */
  whole: boolean;
}

/** Halve an even number, and triple an odd one and add 1, until 1 comes. The paths take from 1 to 118 steps. */
export function collatzPath(start: number): number[] {
  const path = [start];
  for (let n = start; n > 1; path.push(n)) n = n % 2 === 0 ? n / 2 : 3 * n + 1;
  return path.slice(1);
}

/**
 * What the demo model imitates. Going on is the likeliest choice at every step, so the model's best guess is the whole
 * path, but its samples often give up. That habit is there for a TrainingJob to train away.
 */
export function lessonOf(draw: number): Lesson {
  // A stride that shares no factor with its modulus visits all values, and keeps neighbours apart.
  const start = 2 + ((37 * draw) % problems);
  const breakAfter = 1 + ((11 * draw) % cycle);
  const path = collatzPath(start);
  const whole = breakAfter > lastBreak || breakAfter >= path.length;
  const answer = whole ? path.join(", ") : `${path.slice(0, breakAfter).join(", ")}...`;
  return { question: `Collatz ${start}:`, answer: ` ${answer}`, whole };
}
