import { existsSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { at } from "../../../src/support/collections.js";
import { fixtureFolder, scratchFolder } from "../../support/fixtures.js";
import { expectTransformers, type Sample, storyMs, until, upResharding } from "./unit.js";

const folder = fixtureFolder("qwen3-moe-vllm");

describe("the real vLLM under reshard", () => {
  it.each([
    { victim: "engine", nodes: 1, devices: 2 },
    { victim: "agent", nodes: 2, devices: 1 },
  ])(
    "loses no token when an $victim is killed in each phase of a switch",
    async ({ victim, nodes, devices }) => {
      const faults = scratchFolder();
      const service = await upResharding({ folder, nodes, devices, env: { TEST_FAULTS: faults } });
      const samples: Sample[] = [];
      for (const [turn, phase] of ["paused", "moving", "resumed"].entries()) {
        const streams = await service.stream();
        const to = (await service.unit()).layout === "ep" ? "tp" : "ep";
        writeFileSync(join(faults, phase), victim === "agent" ? String(at(service.agents(), turn % nodes)) : "");
        const status = await service.switchTo(to);
        console.log(`${victim} killed when ${phase}: ${status.phase}, ${status.message?.split("\n")[0]}`);
        await until(() => expect(existsSync(join(faults, `${phase}.done`))).toBe(true));
        if (phase !== "resumed") expect(status.phase).toBe("Failed");
        await until(async () => expect((await service.unit()).lastFailure ?? status.message).toBeDefined());
        await streams.advance(100);
        await service.ready();
        samples.push(...(await streams.stop()));
      }
      const streams = await service.stream();
      const status = await service.switchTo((await service.unit()).layout === "ep" ? "tp" : "ep");
      expect(status, status.message).toMatchObject({ phase: "Succeeded", plan: { strategy: "reshard" } });
      await expectTransformers(folder, [...samples, ...(await streams.stop())]);
    },
    storyMs,
  );

  it(
    "serves on in tp when the paused server is killed, and has both again after the next switch",
    async () => {
      const service = await upResharding({ folder, devices: 1, spec: { layout: "tp" } });
      const streams = await service.stream();
      process.kill(at(service.servers("ep"), 0).pid, "SIGKILL");
      await until(async () => expect((await service.condition("Limited"))?.message).toContain("killed by SIGKILL"));
      expect(await service.unit()).toMatchObject({ phase: "Serving", layout: "tp" });
      expect(await service.switchTo("ep")).toMatchObject({ phase: "Succeeded", plan: { strategy: "restart" } });
      await service.ready();
      expect(await service.switchTo("tp")).toMatchObject({ phase: "Succeeded", plan: { strategy: "reshard" } });
      await expectTransformers(folder, await streams.stop());
    },
    storyMs,
  );

  it.each([
    { fault: "skip-last-stage", devices: 2, reason: /after a move, rank 0 of tp has other experts than it had loaded/ },
    { fault: "skip-kv", devices: 1, reason: /a probe failed|predict other tokens than they should/ },
  ])(
    "falls back on sleep, and says why, when a move has the fault $fault",
    async ({ fault, devices, reason }) => {
      const faults = scratchFolder();
      writeFileSync(join(faults, fault), "");
      const service = await upResharding({ folder, devices, env: { TEST_FAULTS: faults } });
      rmSync(join(faults, fault));
      const limitation = (await service.condition("Limited"))?.message;
      expect(limitation).toContain("cannot switch by reshard");
      expect(limitation).toMatch(reason);
      const streams = await service.stream();
      const status = await service.switchTo("tp");
      expect(status).toMatchObject({ phase: "Succeeded", plan: { strategy: "sleep" } });
      expect(status.tokensRecomputed).toBeGreaterThan(1000);
      await expectTransformers(folder, await streams.stop());
    },
    storyMs,
  );
});
