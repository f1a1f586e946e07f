import { describe, expect, it, onTestFinished } from "vitest";
import { planControls } from "../../controllers/moe-service/plan-controls.js";
import { ControlChannel } from "../../controllers/shared/control-channel.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { systemClock } from "../../src/support/clock.js";
import { eventually } from "../support/eventually.js";
import { fakeTokens } from "../support/fake-agent.js";
import { fixtureFolder } from "../support/fixtures.js";
import { bytesOf, textOf } from "./byte-model.js";
import { holds, openGateway, openService, service } from "./harness.js";

const subjects = new Subjects(service);
const json = async (response: Promise<Response>) => JSON.parse(await (await response).text());

/** Two gateways, an agent that steps when told to, and the operator's part in a pause. */
async function openPair(config: object = {}) {
  const first = await openGateway({ config });
  const { bus } = first;
  const second = await openGateway({ bus, config });
  const resource = { spec: { model: {} }, status: {} } as Required<MoEService>;
  const channel = new ControlChannel(subjects, bus, systemClock, () => {
    resource.status.controls = planControls(resource, channel.requests, [], 0);
    channel.announce(resource.status.controls);
  });
  onTestFinished(channel.close);
  const complete = (more: object = {}) =>
    json(
      second.post("/v1/completions", { prompt: "hi", seed: 7, max_tokens: 4, return_token_ids: true, ...more }),
    ).then(({ choices }) => choices[0]);
  const holding = () => eventually(async () => expect(await second.metric('queued_sequences{tier="default"}')).toBe(1));
  return { first, second, bus, complete, holding, agent: await first.addAgent() };
}

describe("a pause at one gateway", () => {
  it("with keep stops another's request, which goes on from the very same ids", async () => {
    const modelPath = fixtureFolder("qwen3-moe");
    const { tokenizer } = await loadTextModel(modelPath);
    const encode = (text: string) => tokenizer.encode(text, { addSpecialTokens: false });
    const merged = ["he", "in", "th", "er"].find((text) => encode(text).length === 1) ?? "";
    const apart = [...merged].flatMap(encode);
    expect(apart).toHaveLength(2);
    const { first, second, complete, agent } = await openPair({ modelPath });
    agent.script = [...apart, ...apart];
    const answer = complete({ prompt: apart });
    await holds(agent, 1);
    agent.step(2);
    expect(await json(first.post("/pause?mode=keep&clear_cache=false", {}))).toEqual({ status: "paused" });
    expect(agent.sequences).toEqual([]);
    expect(await json(fetch(`${second.url}/is_paused`))).toEqual({ is_paused: true });

    agent.weightVersion = "v2";
    expect(await json(first.post("/resume", {}))).toEqual({ status: "resumed" });
    await holds(agent, 1);
    expect(agent.received[1]).toMatchObject({ promptTokenIds: apart, samples: [{ tokenIds: apart }] });
    agent.step(2);
    expect(await answer).toMatchObject({
      prompt_token_ids: apart,
      token_ids: agent.script,
      weight_version: "v2",
      weight_versions: [
        { offset: 0, version: "v1" },
        { offset: 2, version: "v2" },
      ],
    });
  });

  it("with wait returns when running requests have finished, and holds new ones", async () => {
    const { first, second, complete, holding, agent } = await openPair();
    const running = complete();
    await holds(agent, 1);
    let paused = false;
    const pausing = first.post("/pause?mode=wait", {}).then(() => (paused = true));
    await eventually(async () => expect(await json(fetch(`${second.url}/is_paused`))).toEqual({ is_paused: true }));
    const held = complete();
    await holding();
    expect(paused).toBe(false);
    agent.step(4);
    await pausing;
    expect([(await running).finish_reason, agent.received.length]).toEqual(["length", 1]);
    await first.post("/continue_generation", {});
    await holds(agent, 1);
    agent.step(4);
    expect((await held).token_ids).toEqual(fakeTokens(7, 0, 4));
  });

  it("aborts by default, with the tokens so far", async () => {
    const { first, complete, agent } = await openPair();
    const answer = complete();
    await holds(agent, 1);
    agent.step(2);
    await first.post("/pause", {});
    expect(await answer).toMatchObject({ finish_reason: "abort", token_ids: fakeTokens(7, 0, 2) });
  });
});

it("aborts one request at another gateway by the client's id", async () => {
  const { first, complete, agent } = await openPair();
  const [doomed, spared] = [complete({ request_id: "a" }), complete({ request_id: "b" })];
  await holds(agent, 2);
  expect(await json(first.post("/abort_request", { rid: "a" }))).toMatchObject({ aborted: 1 });
  agent.step(4);
  expect([(await doomed).finish_reason, (await spared).finish_reason]).toEqual(["abort", "length"]);
});

it("learns the weights from the agents when no operator speaks, and holds work from stale ones", async () => {
  const { complete, holding, agent, bus } = await openPair();
  const weights = { serial: 3, version: "v3" };
  Object.assign(agent.state, { controls: { revision: 5, weights } });
  agent.report();
  await bus.flush();
  const answer = complete();
  await holding();
  expect(agent.received).toEqual([]);
  Object.assign(agent.state, { weights });
  await holds(agent, 1);
  agent.step(4);
  await answer;
});

it.each([
  ["/pause?mode=later", {}, {}, 400],
  ["/update_weights_from_disk", {}, {}, 400],
  ["/update_weights_from_disk", { model_path: "a", weight_version: "" }, {}, 400],
  ["/abort_request", {}, {}, 400],
  ["/pause", {}, { Origin: "https://example.com" }, 403],
  ["/generate", { text: "a", input_ids: [97] }, {}, 400],
  ["/generate", { text: "a", sampling_params: { regex: "a+" } }, {}, 400],
  ["/v1/completions", { prompt: "a", n: 2, max_tokens: 4, continue_from: [[]] }, {}, 400],
])("refuses %s with %j %j", async (path, body, headers, status) => {
  expect((await (await openGateway()).post(path, body, { headers })).status).toBe(status);
});

describe("/generate", () => {
  const sampling_params = {
    max_new_tokens: 3,
    sampling_seed: 7,
    temperature: 0.7,
    top_k: -1,
    stop: null,
    no_stop_trim: true,
  };
  const tokens = fakeTokens(7, 0, 3);

  it("answers token ids with what slime reads", async () => {
    const { post, agent } = await openService();
    expect(
      await json(post("/generate", { input_ids: bytesOf("hi"), sampling_params, return_logprob: true, rid: "r" })),
    ).toEqual({
      text: textOf(tokens),
      output_ids: tokens,
      meta_info: {
        ...{ id: "r", prompt_tokens: 2, completion_tokens: 3, weight_version: "v1" },
        finish_reason: { type: "length", length: 3 },
        output_token_logprobs: tokens.map((id) => [-id / 100, id, null]),
      },
    });
    expect(agent.received[0].sampling.logprobsMode).toBe("processed");
  });

  it("answers a batch with a list, and streams cumulatively", async () => {
    const { post } = await openService();
    const batch = await json(post("/generate", { text: ["a", "bc"], sampling_params: { ...sampling_params, n: 2 } }));
    expect(batch.map((one: { meta_info: Record<string, number> }) => one.meta_info.prompt_tokens)).toEqual([
      1, 1, 2, 2,
    ]);
    const events =
      (await (await post("/generate", { text: "a", sampling_params, stream: true })).text()).match(/(?<=data: ).*/g) ??
      [];
    expect(events.slice(0, -1).map((event) => JSON.parse(event).output_ids)).toEqual(
      [1, 2, 3].map((end) => tokens.slice(0, end)),
    );
    expect(events.at(-1)).toBe("[DONE]");
  });
});
