import { cases } from "../gateway/cases.js";
import { compare } from "../gateway/compare.js";
import { withRig } from "../gateway/rig.js";
import type { Result, Setting } from "./result.js";

/** The built-in engine's streams through a gateway with its Redis journal, beside the same streams without it. */
export function gateway({ modelPath, repeats }: Setting): Promise<Result[]> {
  return withRig("builtin", modelPath, async (rig) => {
    const [few, many] = [await compare(rig, cases.engine, repeats), await compare(rig, cases["engine-1000"], repeats)];
    const [direct, through] = [few.direct, few.gateway].map(({ tokensPerSecond }) => Math.round(tokensPerSecond));
    return [
      {
        measure: "Tokens a second through the gateway, against none",
        ratio: few.share,
        goal: { atLeast: 0.9 },
        detail: `${cases.engine.streams} streams: ${through} against ${direct}`,
      },
      {
        measure: "Milliseconds that it adds at the median, with 1,000 streams",
        ratio: many.addedMs,
        goal: { atMost: 2 },
        detail:
          `${many.gateway.delayMs.toFixed(1)} ms against ${many.direct.delayMs.toFixed(1)} ms; ` +
          `a bare relay adds ${many.relayAddedMs.toFixed(1)} ms`,
      },
    ];
  });
}
