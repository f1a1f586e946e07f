import { describe, expect, it } from "vitest";
import { at } from "../../../src/support/collections.js";
import { InputError } from "../../../src/support/errors.js";
import { eventually } from "../../support/eventually.js";
import { continuation, endOfSequence, logprobOf } from "./stand-in/model.js";
import { engineNames } from "./stand-ins.js";
import { DrivenUnit } from "./unit.js";

const prompt = [5, 6, 7];
const expected = continuation(prompt, 400);

describe.each(engineNames)("a driver of %s", (name) => {
  it("streams tokens with logprobs from before temperature, and continues a replayed sample", async () => {
    const unit = await new DrivenUnit({ name }).load("tp");
    const samples = [
      { index: 0, tokenIds: [] },
      { index: 3, tokenIds: expected.slice(0, 7) },
    ];
    const id = unit.submit(prompt, { temperature: 0.5, topLogprobs: 2 }, { samples });
    const tokenIds = expected.slice(0, 20);
    const likeliest = [0, 1].map((token) => [token, logprobOf(token)]);
    expect(await unit.finished(id)).toMatchObject({
      tokenIds,
      logprobs: tokenIds.map(logprobOf),
      topLogprobs: tokenIds.map(() => likeliest),
      finishReason: "length",
    });
    expect(await unit.finished(id, 3)).toMatchObject({ offset: 7, tokenIds: tokenIds.slice(7) });
    expect(unit.first.held()).toEqual([]);
  });

  it("ends a sample at the request's stop tokens, and not at the engine's own", async () => {
    const unit = await new DrivenUnit({ name }).load("tp");
    const ending = expected.indexOf(endOfSequence);
    const stop = expected.findIndex((token, index) => index > ending && expected.indexOf(token) === index);
    expect(ending).toBeGreaterThan(0);
    const id = unit.submit(prompt, { maxTokens: 400, stopTokenIds: [at(expected, stop)] });
    expect(await unit.finished(id)).toMatchObject({ tokenIds: expected.slice(0, stop + 1), finishReason: "stop" });
  });

  it("puts a lower priority number first, reads its signals from the engine, and frees what is cancelled", async () => {
    const args = [name === "vllm" ? "--max-num-seqs" : "--max-running-requests", "1"];
    const unit = await new DrivenUnit({ name, args }).load("tp");
    const slow = await unit.started(unit.submit(prompt, { maxTokens: 2000 }, { priority: 1 }));
    const queued = unit.submit(prompt, {}, { priority: 2 });
    await unit.finished(unit.submit(prompt, {}, { priority: 0 }));
    expect(unit.output(slow).finishReason).toBeUndefined();
    await eventually(() =>
      expect(unit.first.signals()).toMatchObject({ running: 1, waiting: 1, prefillTokens: 3, kvTokensUsed: 2500 }),
    );
    unit.first.cancel(slow);
    await unit.finished(queued);
    expect(unit.first.signals()).toMatchObject({ running: 0, waiting: 0, kvTokenCapacity: { tp: 10_000 } });
  });

  it("refuses for good what the engine rejects or cannot do", async () => {
    const unit = await new DrivenUnit({ name }).load("tp");
    unit.submit(prompt, { logprobsMode: "processed", temperature: 0.5 });
    unit.submit(prompt, { maxTokens: 5000 });
    await unit.finished(unit.submit(prompt, { logprobsMode: "processed", temperature: 1 }));
    await eventually(() =>
      expect(unit.refusals).toMatchObject([
        { retry: false, message: expect.stringContaining('leave logprobs_mode at "raw"') },
        { retry: false, message: expect.stringContaining("maximum context length") },
      ]),
    );
  });

  it("is not ready on good health alone, and quotes the log of an engine that dies", async () => {
    const unit = new DrivenUnit({ name });
    unit.engines.inflict("dies-ep");
    await expect(unit.load("ep")).rejects.toThrow(/in ep exited with code 1.*\n.*\n.*expert kernel is not implemented/);
    expect(unit.first.capabilities().avoids).toEqual(["ep"]);
  });
});

describe("an engine", () => {
  it("that is not installed, or is given a flag it lacks, is a fault of the input", async () => {
    const absent = new DrivenUnit({ name: "vllm" }, { environment: { PATH: "/nowhere" } }).load("tp");
    await expect(absent).rejects.toThrow(/code 127.*\n.*vllm.*not found/);
    await expect(absent).rejects.toThrow(InputError);
    await expect(new DrivenUnit({ name: "vllm", args: ["--no-such-flag"] }).load("tp")).rejects.toThrow(InputError);
  });

  it("gets the user's variables, and none of the agent's secrets", async () => {
    const environment = { NCCL_IB_HCA: "mlx5", MOESHIFT_NATS_TOKEN: "secret" };
    const unit = await new DrivenUnit({ name: "vllm" }, { environment }).load("tp");
    expect(unit.engines.starts()[0]?.environment?.filter((name) => name in environment)).toEqual(["NCCL_IB_HCA"]);
  });

  it.each([
    ["hangs-tp", { stallTimeoutMs: 500 }, /made no token for \d+ s/],
    ["unhealthy-tp", {}, /is unhealthy: GET \/health gave HTTP 503/],
  ])("that %s is reported, and stopped", async (fault, settings, message) => {
    const unit = await new DrivenUnit({ name: "vllm", ...settings }).load("tp");
    unit.engines.inflict(fault);
    unit.submit(prompt, { maxTokens: 2000 });
    await eventually(() => expect(unit.failures).toEqual([expect.stringMatching(message)]));
    await eventually(() => expect(unit.running).toEqual([]));
    expect(unit.first.held()).toEqual([]);
  });

  it("that dies on one node in tp is started again there, and nowhere else", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }, { nodes: 2 }).load("tp");
    process.kill(at(unit.engines.starts(), 0).pid, "SIGKILL");
    await eventually(() => expect(unit.failures).toEqual(["vLLM in tp was killed by SIGKILL"]));
    await unit.load("tp");
    expect(unit.engines.starts()).toHaveLength(3);
  });

  it("that is still starting is stopped when the load is interrupted", async () => {
    const unit = new DrivenUnit({ name: "vllm" });
    const interrupt = new AbortController();
    unit.engines.inflict("hangs-tp");
    const loading = unit.load("tp", false, interrupt.signal);
    await eventually(() => expect(unit.engines.events().at(-1)?.route).toBe("/v1/completions"));
    interrupt.abort(new Error("a later command"));
    await expect(loading).rejects.toThrow("a later command");
    expect(unit.running).toEqual([]);
    expect(unit.first.capabilities().avoids).toEqual([]);
  });
});
