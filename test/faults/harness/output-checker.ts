import assert from "node:assert/strict";
import { at } from "../../../src/support/collections.js";
import type { Question, Reference, Tokens } from "./reference.js";

/** Layouts add in different orders, so logits differ by rounding. Other weights move them a hundred times as far. */
const tolerance = 1e-3;

/** A sample as a client got it, with the weight version of each token. */
export interface Answer extends Tokens {
  versions: number[];
}

/** Compares every sample with the undisturbed run. Even versions are one set of weights, and odd ones another. */
export class OutputChecker {
  readonly counts = { tokens: 0, acrossUpdates: 0, nearTies: 0 };
  /** The last version whose update has been answered with success. */
  version = 0;
  private readonly refused = new Set<number>();
  private readonly served = new Set<number>();
  private readonly openings = new Map<string, Promise<Tokens>>();

  constructor(private readonly references: Reference[]) {}

  /** The service has said that it kept the weights that it had. */
  refuse(version: number): void {
    assert(!this.served.has(version), `weights ${version} made tokens, and yet their update failed`);
    this.refused.add(version);
  }

  /** `oldest` is the version that served when the sample was asked for. */
  async check(question: Question, answer: Answer, oldest: number): Promise<void> {
    const { tokenIds, versions } = answer;
    const name = `sample ${question.sample} of seed ${question.seed}`;
    assert.equal(tokenIds.length, question.maxTokens, `${name} has ${tokenIds.length} tokens`);
    for (const [index, version] of versions.entries()) {
      assert(version >= (versions[index - 1] ?? oldest), `${name} went back from ${oldest}: ${versions}`);
      assert(!this.refused.has(version), `${name} has tokens of weights ${version}, whose update failed`);
      this.served.add(version);
    }
    for (let from = 0; from < tokenIds.length; ) from = await this.checkFrom(from, question, answer, name);
    this.counts.tokens += tokenIds.length;
    this.counts.acrossUpdates += Number(versions[0] !== versions.at(-1));
  }

  /** Checks up to the next change of weights or near-tie, and returns how far it came. */
  private async checkFrom(from: number, question: Question, answer: Answer, name: string): Promise<number> {
    const { tokenIds, logprobs, versions } = answer;
    const weights = at(versions, from) % 2;
    const expected = await this.continuation(weights, question, tokenIds.slice(0, from));
    let index = from;
    for (; index < tokenIds.length && at(versions, index) % 2 === weights; index++) {
      const token = at(tokenIds, index);
      const where = `token ${index} of ${name}, from weights ${versions[index]},`;
      if (token !== expected.tokenIds[index - from]) {
        const made = tokenIds.slice(0, index);
        const nudged = await at(this.references, weights).continue(question, made, [[token, tolerance]]);
        assert.equal(token, nudged.tokenIds[0], `${where} is not the undisturbed run's`);
        this.counts.nearTies += 1;
        return index + 1;
      }
      const error = Math.abs(at(logprobs, index) - at(expected.logprobs, index - from));
      assert(error < tolerance, `${where} has a logprob that is off by ${error}`);
    }
    return index;
  }

  private continuation(weights: number, question: Question, made: number[]): Promise<Tokens> {
    const key = JSON.stringify([weights, question]);
    const known = made.length === 0 ? this.openings.get(key) : undefined;
    const tokens = known ?? at(this.references, weights).continue(question, made);
    if (made.length === 0) this.openings.set(key, tokens);
    return tokens;
  }
}
