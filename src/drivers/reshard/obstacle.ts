import { deploy } from "../../planner/cost/deployment.js";
import { reshardedTypes, splitProblem } from "../../planner/cost/splits.js";
import { messageOf } from "../../support/errors.js";
import { layoutObstacle } from "../abilities.js";
import type { Dialect, Site } from "../dialects/dialect.js";
import { platformOf, reshardKvBytes } from "../memory.js";

/** The plugin is hooked in through these flags, each of which takes one value. */
const pluginFlags = /^--(load.format|kv.transfer.config|worker.extension.cls)($|[=.])/;

/** Why this node cannot switch by `reshard`, as far as is known before vLLM starts. The plugin checks the rest. */
export function reshardObstacle(dialect: Dialect, site: Site, nodes: number): string | undefined {
  const { model, settings, devices } = site;
  if (settings.platform === "other") return "the plugin runs only on NVIDIA GPUs, AMD GPUs and CPUs";
  if (!reshardedTypes.includes(model.type ?? "")) {
    return `the plugin knows the model types ${reshardedTypes.join(", ")}, and this one is ${model.type ?? "not named"}`;
  }
  if (model.experts < nodes * devices) return `${model.experts} experts are too few for ${nodes * devices} devices`;
  const taken = [settings.args, ...Object.values(settings.layoutArgs)].flat().find((arg) => pluginFlags.test(arg));
  if (taken) return `the plugin needs ${taken.split(/[=.]/)[0]} for itself`;
  try {
    reshardKvBytes(site, nodes);
  } catch (error) {
    return messageOf(error);
  }
  const tp = model.shape && deploy({ ...platformOf(site, model.shape), switchStrategy: "reshard" }, "tp", nodes);
  return layoutObstacle(dialect, site, "tp") ?? layoutObstacle(dialect, site, "ep") ?? (tp && splitProblem(tp));
}
