import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";

export const endOfSequence = 2;

/** A stand-in's weights are the text of a file named `weights.safetensors` in the checkpoint, if there is one. */
export function readWeights(folder: string) {
  const path = join(folder, "weights.safetensors");
  return existsSync(path) ? readFileSync(path, "utf8") : "";
}

/** A function of the weights and of every token so far, so that any slip changes all that follows. */
export function nextToken(weights: string, context: number[]) {
  return createHash("md5").update(`${weights} ${context}`).digest().readUInt8() % 64;
}

export function logprobOf(token: number) {
  return -(token + 1) / 64;
}

export function continuation(prompt: number[], count: number, weights = "") {
  const context = [...prompt];
  while (context.length < prompt.length + count) context.push(nextToken(weights, context));
  return context.slice(prompt.length);
}
