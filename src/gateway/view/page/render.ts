import { formatCount } from "../../../support/format.js";
import type { LoadPoint, ViewState } from "../state.js";
import { byId, facts, list, write } from "./dom.js";
import { rolloutWidget, trainingWidget } from "./jobs.js";
import { unitWidget } from "./shards.js";
import { switchWidget } from "./switches.js";
import { batchWidget, tierWidget, timelineOf } from "./timeline.js";

const units = list(byId("units"), ({ index }) => index, unitWidget);
const tiers = list(byId("tiers"), ({ tier }) => tier.name, tierWidget);
const switches = list(byId("switches"), ({ name }) => name, switchWidget);
const rollouts = list(byId("rollouts"), ({ name }) => name, rolloutWidget);
const trainings = list(byId("trainings"), ({ name }) => name, trainingWidget);
const batch = batchWidget();
byId("load").append(batch.element);

export function render(state: ViewState, samples: LoadPoint[], windowMs: number): void {
  const { model, digest, unitsLeftOut } = state;
  renderHeader(state);
  units.show(state.units.map((unit) => ({ ...unit, model, engine: digest?.engine })));
  write(
    byId("left-out"),
    unitsLeftOut > 0 ? `And ${formatCount(unitsLeftOut, "more unit")}, which the charts include.` : "",
  );
  const timeline = timelineOf(samples, digest?.switches ?? [], state.nowMs, windowMs);
  batch.show(timeline);
  tiers.show(state.tiers.map((tier, index) => ({ tier, index, timeline })));
  switches.show(digest?.switches ?? []);
  byId("jobs").hidden = !digest?.rollouts.length && !digest?.trainings.length;
  rollouts.show(digest?.rollouts ?? []);
  trainings.show(digest?.trainings ?? []);
}

function renderHeader({ service, model, digest }: ViewState): void {
  document.title = `${service.name} · moeshift`;
  write(byId("name"), service.name);
  write(byId("state"), digest?.state ?? "", digest?.ready ? "good" : "quiet");
  const about = facts(
    `namespace ${service.namespace}`,
    model?.type,
    digest && `${digest.engine} engine${digest.accelerator ? ` on ${digest.accelerator}` : ""}`,
    digest && `layout ${digest.layout}`,
  );
  write(byId("about"), about);
}
