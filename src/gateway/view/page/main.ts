import { formatCount } from "../../../support/format.js";
import { historyMs, type LoadPoint, pointIntervalMs, type ViewState } from "../state.js";
import { byId, facts, list, write } from "./dom.js";
import { rolloutWidget, trainingWidget } from "./jobs.js";
import { unitWidget } from "./shards.js";
import { switchWidget } from "./switches.js";
import { batchWidget, tierWidget, timelineOf } from "./timeline.js";

const timeoutMs = 5000;
const retryMs = 2000;

const notices = {
  gateway: "The gateway does not answer, so this is the last that it said. The page keeps trying.",
  nats: "The gateway is not connected to NATS, so it hears nothing of the service.",
  operator: "The operator does not answer. Shards and charts are live, but phases, switches and jobs are not.",
  key: "That is not the service's control key.",
};

let key = "";
let state: ViewState | undefined;
let samples: LoadPoint[] = [];

const units = list(byId("units"), ({ index }) => index, unitWidget);
const tiers = list(byId("tiers"), ({ tier }) => tier.name, tierWidget);
const switches = list(byId("switches"), ({ name }) => name, switchWidget);
const rollouts = list(byId("rollouts"), ({ name }) => name, rolloutWidget);
const trainings = list(byId("trainings"), ({ name }) => name, trainingWidget);
const batch = batchWidget();
byId("load").append(batch.element);

function render(state: ViewState, samples: LoadPoint[], windowMs: number): void {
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

function draw(): void {
  const minutes = Number(document.querySelector<HTMLInputElement>("#window :checked")?.value);
  if (state) render(state, samples, minutes * 60_000);
}

function showNotice(trouble: keyof typeof notices | undefined): void {
  write(byId("notice"), trouble ? notices[trouble] : "");
  byId("main").dataset.stale = `${trouble === "gateway" || trouble === "nats"}`;
}

async function fetchState(): Promise<ViewState | "locked" | "unreachable"> {
  try {
    const response = await fetch(`state?since=${samples.at(-1)?.atMs ?? 0}`, {
      headers: key ? { authorization: `Bearer ${key}` } : {},
      signal: AbortSignal.timeout(timeoutMs),
    });
    if (response.status === 401 || response.status === 403) return "locked";
    return response.ok ? await response.json() : "unreachable";
  } catch {
    return "unreachable";
  }
}

function askForKey(): Promise<string> {
  const [form, input] = [byId("login"), byId("key") as HTMLInputElement];
  showNotice(key ? "key" : undefined);
  byId("main").hidden = byId("window").hidden = true;
  form.hidden = false;
  input.focus();
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      resolve(input.value.trim());
      input.value = "";
      form.hidden = true;
    };
  });
}

function accept(next: ViewState): void {
  // The same port may now lead to another service, or to one with other tiers.
  const identity = ({ service, tiers }: ViewState): string => JSON.stringify([service, tiers.map(({ name }) => name)]);
  const continues = !state || identity(state) === identity(next);
  samples = continues ? [...samples, ...next.samples].filter(({ atMs }) => atMs > next.nowMs - historyMs) : [];
  state = next;
  byId("main").hidden = byId("window").hidden = false;
  showNotice(next.silent);
  draw();
}

byId("window").addEventListener("change", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);

for (;;) {
  const answer = await fetchState();
  if (answer === "locked") {
    key = await askForKey();
    continue;
  }
  if (answer === "unreachable") showNotice("gateway");
  else accept(answer);
  await new Promise((resolve) => setTimeout(resolve, answer === "unreachable" ? retryMs : pointIntervalMs));
  // A tab that nobody sees gets no frames, and so asks nothing until it is shown again.
  await new Promise(requestAnimationFrame);
}
