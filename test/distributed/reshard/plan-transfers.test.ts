import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { areaOf, contains, lengthOf, type Placement, type Shard } from "../../../src/distributed/reshard/placement.js";
import { planTransfers, type Transfer } from "../../../src/distributed/reshard/plan-transfers.js";
import { headsOf, parallelLayouts, weightPlacement } from "../../../src/model/layouts.js";
import { parseModelConfig } from "../../../src/model/parse-config.js";
import { tensorSpecsOf } from "../../../src/model/tensor-specs.js";
import { groupBy, range, sumOf } from "../../../src/support/collections.js";

const upTo = (max: number) => fc.integer({ min: 1, max });

const configs = fc.tuple(upTo(5), upTo(4), upTo(9), upTo(11)).map(([kvHeads, perKvHead, experts, width]) =>
  parseModelConfig({
    model_type: "qwen3_moe",
    vocab_size: 7,
    hidden_size: 4,
    num_hidden_layers: 1,
    num_attention_heads: kvHeads * perKvHead,
    num_key_value_heads: kvHeads,
    head_dim: 2,
    moe_intermediate_size: width,
    num_experts: experts,
    num_experts_per_tok: 1,
  }),
);
const sides = fc.record({
  layout: fc.constantFrom(...parallelLayouts),
  nodeIndexes: fc.shuffledSubarray(range(4), { minLength: 1 }),
});

const holds = (placement: Placement, rank: number, { tensor, box }: Transfer) =>
  placement.get(tensor)?.some((shard) => shard.rank === rank && contains(shard.box, box));

describe("planTransfers", () => {
  it("fills every shard exactly once from the nearest holder, and brings a byte into a node at most once", () => {
    fc.assert(
      fc.property(configs, upTo(5), sides, sides, (config, devices, ...both) => {
        const [from, to] = both.map((side) =>
          weightPlacement(config, { ...side, nodes: side.nodeIndexes.length, devices }, tensorSpecsOf(config)),
        );
        const transfers = planTransfers(from, to, { devices });
        const nodeOf = (rank: number) => Math.floor(rank / devices);
        const byTaker = groupBy(transfers, ({ tensor, to }) => `${tensor} ${to}`);
        for (const [tensor, shards] of to) {
          const filled = shards.map(({ rank }) =>
            sumOf(byTaker.get(`${tensor} ${rank}`) ?? [], ({ box }) => areaOf(box)),
          );
          expect(filled).toEqual(shards.map(({ box }) => areaOf(box)));
        }
        expect(transfers.filter((transfer) => !holds(transfer.relayed ? to : from, transfer.from, transfer))).toEqual(
          [],
        );
        expect(
          transfers.filter((transfer) => transfer.from !== transfer.to && holds(from, transfer.to, transfer)),
        ).toEqual([]);

        const entering = transfers.filter((transfer) => nodeOf(transfer.from) !== nodeOf(transfer.to));
        const wasNear = (transfer: Transfer) =>
          range(devices).some((device) => holds(from, nodeOf(transfer.to) * devices + device, transfer));
        expect(entering.filter(wasNear)).toEqual([]);
        expect(new Set(entering.map(({ tensor, box, to }) => JSON.stringify([tensor, box, nodeOf(to)]))).size).toBe(
          entering.length,
        );
      }),
      { seed: 1, numRuns: 100 },
    );
  });

  it("names a slice that nobody holds", () => {
    const rows = (end: number): Shard[] => [{ rank: 0, box: { rows: [0, end], cols: [0, 2] } }];
    expect(() => planTransfers(new Map([["w", rows(3)]]), new Map([["w", rows(5)]]), { devices: 1 })).toThrow(
      "no rank holds rows 3 to 5, columns 0 to 2 of w",
    );
  });
});

describe("tp", () => {
  it("gives each query head to one rank, together with its KV head", () => {
    fc.assert(
      fc.property(configs, upTo(9), (config, devices) => {
        const shares = range(devices).map((rank) => headsOf(config, { layout: "tp", nodes: 1, devices }, rank));
        const kvHeadOfEachQuery = shares.flatMap(({ query, kv }) =>
          range(lengthOf(query)).map((head) => [
            query[0] + head,
            kv[0] + Math.floor((head * lengthOf(kv)) / lengthOf(query)),
          ]),
        );
        expect(kvHeadOfEachQuery).toEqual(
          range(config.heads).map((head) => [head, Math.floor((head * config.kvHeads) / config.heads)]),
        );
      }),
      { seed: 1 },
    );
  });
});
