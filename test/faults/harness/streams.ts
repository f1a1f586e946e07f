import { randomUUID } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { GatewayClient } from "../../../src/rl/rollout/gateway-client.js";
import { withDeadline } from "../../../src/support/async.js";
import { at, range } from "../../../src/support/collections.js";
import { messageOf } from "../../../src/support/errors.js";
import { type Installation, service } from "./installation.js";
import type { Answer, OutputChecker } from "./output-checker.js";
import type { Question } from "./reference.js";
import { patienceMs, until } from "./until.js";

/** From one token to several KV pages. */
export const prompts = [1, 3, 9, 17, 40, 70].map((length) => range(length).map((at) => 3 + ((at * 37 + length) % 500)));

const maxTokens = 16;
const restMs = 100;

/** Clients that stream one request after another. A request may fail only if its own gateway was killed. */
export class Streams {
  readonly counts = { finished: 0, brokenWithGateway: 0 };
  /** When the latest of the finished requests was sent. */
  lastServedSentMs = 0;
  private readonly client: GatewayClient;

  constructor(
    private readonly installation: Installation,
    private readonly checker: OutputChecker,
    private readonly signal: AbortSignal,
  ) {
    this.client = new GatewayClient(installation.url, undefined, signal);
  }

  async runClient(first: number, goesOn: () => boolean): Promise<void> {
    for (let turn = first; goesOn(); turn++) {
      const seed = turn % prompts.length;
      const questions = range(1 + (seed % 2)).map((sample) => ({ prompt: at(prompts, seed), seed, sample, maxTokens }));
      const [sentMs, oldest] = [performance.now(), this.checker.version];
      const answers = await this.ask(questions);
      this.lastServedSentMs = Math.max(this.lastServedSentMs, sentMs);
      for (const question of questions) await this.checker.check(question, at(answers, question.sample), oldest);
      this.counts.finished += 1;
      await delay(restMs);
    }
  }

  /** A request that is sent again has the same key, so it goes on from the journal. */
  private async ask(questions: Question[]): Promise<Answer[]> {
    const key = randomUUID();
    for (;;) {
      const listening = () =>
        this.installation.processes.findLast(({ role, alive, port }) => role === "gateway" && alive && port);
      const gateway = await until("a gateway", listening, this.signal);
      try {
        return await withDeadline(this.stream(questions, key), patienceMs, "a stream");
      } catch (error) {
        if (gateway.alive) throw new Error(`a request failed although its gateway lives: ${messageOf(error)}`);
        this.counts.brokenWithGateway += 1;
      }
    }
  }

  private async stream(questions: Question[], key: string): Promise<Answer[]> {
    const { prompt, seed } = at(questions, 0);
    const body = { model: service.name, prompt, seed, n: questions.length, max_tokens: maxTokens, temperature: 1 };
    const answers = questions.map((): Answer => ({ tokenIds: [], logprobs: [], versions: [] }));
    await this.client.complete({ ...body, ignore_eos: true, logprobs: 0, return_token_ids: true }, key, (chunk) => {
      const { tokenIds, logprobs, versions } = at(answers, chunk.index);
      const version = Number(chunk.weight_version ?? versions.at(-1));
      tokenIds.push(...chunk.token_ids);
      logprobs.push(...chunk.logprobs.token_logprobs);
      versions.push(...chunk.token_ids.map(() => version));
    });
    return answers;
  }
}
