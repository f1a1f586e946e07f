/** The demo model knows the paths that start from 2 up to this. */
export const largestStart = 99;

/** Halve an even number, and triple an odd one and add 1, until 1 comes. The paths take from 1 to 118 steps. */
export function collatzProblem(start: number): { question: string; answer: string } {
  const path = [start];
  for (let n = start; n > 1; path.push(n)) n = n % 2 === 0 ? n / 2 : 3 * n + 1;
  return { question: `Collatz ${start}:`, answer: ` ${path.slice(1).join(", ")}` };
}
