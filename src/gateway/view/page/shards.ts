import type { Layout } from "../../../protocol/unit.js";
import { formatCount } from "../../../support/format.js";
import type { ModelOutline, NodePanel, RankShard, UnitPanel } from "../state.js";
import { facts, list, make, phaseTone, type Widget, write } from "./dom.js";

type Span = readonly [number, number];
type With<Value> = Value & { model?: ModelOutline };

const meanings: Record<Layout, string> = {
  ep: "Expert parallel: each rank holds whole experts, and sequences of its own.",
  tp: "Tensor parallel: each node holds the whole model, sliced over its ranks.",
  cp: "Context parallel: sliced as in tp, with each sequence spread over all nodes.",
};
const denseEp = "Data parallel: the model has no experts, so each rank holds all of it.";
const outsideCp = "Context parallel: sliced as in tp, with each sequence spread over the devices of a node.";

function meaningOf(layout: Layout, model: ModelOutline | undefined, engine = "builtin"): string {
  if (layout === "ep" && model?.experts === 0) return denseEp;
  return layout === "cp" && engine !== "builtin" ? outsideCp : meanings[layout];
}

/** Past this many, the lines between cells would hide them. */
const maxCells = 16;

export function unitWidget(): Widget<With<UnitPanel> & { engine?: string }> {
  const [title, layout, phase] = [make("h3"), make("span", "pill"), make("span", "pill end")];
  const meaning = make("p", "quiet");
  const nodes = list(make("div", "nodes"), ({ slot, host }) => `${slot} ${host}`, nodeWidget);
  const element = make("article", "unit", make("div", "line", title, layout, phase), meaning, nodes.element);
  return {
    element,
    show({ model, engine, ...unit }): void {
      element.dataset.tone = unit.layout ?? "quiet";
      write(title, `Unit ${unit.index}`);
      write(layout, unit.layout ?? "");
      write(phase, unit.phase, phaseTone(unit.phase));
      write(meaning, unit.layout ? meaningOf(unit.layout, model, engine) : "");
      nodes.show(unit.nodes.map((node) => ({ ...node, model })));
    },
  };
}

function nodeWidget(): Widget<With<NodePanel>> {
  const [title, activity, load] = [make("h3"), make("span", "pill"), make("span", "quiet end")];
  const ranks = list(make("div"), ({ rank }) => rank, rankWidget);
  return {
    element: make("div", "node", make("div", "line", title, activity, load), ranks.element),
    show({ model, kvUsed, ...node }): void {
      write(title, node.host ?? `Node ${node.slot}`);
      write(activity, node.activity ?? "", node.activity === "failed" ? "bad" : "quiet");
      const sequences =
        node.sequences === undefined ? "load is shown on the first node" : formatCount(node.sequences, "sequence");
      write(load, facts(sequences, kvUsed !== undefined && `KV ${Math.round(kvUsed * 100)}%`));
      ranks.show(model ? node.ranks.map((shard) => ({ ...shard, model })) : []);
    },
  };
}

function rankWidget(): Widget<RankShard & { model: ModelOutline }> {
  const [title, experts, heads] = [make("span", "quiet"), mapWidget(), mapWidget()];
  return {
    element: make("div", "rank", title, experts.element, heads.element),
    show({ model, ...shard }): void {
      const [index, ways] = shard.slice;
      const whole = model.experts > 0 ? spanText("expert", shard.experts, model.experts) : "the feed-forward block";
      write(title, `rank ${shard.rank}`);
      experts.show({
        cells: model.experts || 1,
        held: model.experts > 0 ? shard.experts : [0, 1],
        slice: shard.slice,
        caption: ways > 1 ? `slice ${index + 1}/${ways} of ${whole}` : whole,
      });
      const caption = spanText("head", shard.heads, model.heads);
      heads.show({ cells: model.heads, held: shard.heads, slice: [0, 1], caption });
    },
  };
}

function mapWidget(): Widget<{ cells: number; held: Span; slice: Span; caption: string }> {
  const [lit, text] = [make("div"), make("figcaption")];
  const map = make("div", "map", lit);
  return {
    element: make("figure", "", map, text),
    show({ cells, held: [start, end], slice: [index, ways], caption }): void {
      const sides = [index / ways, 1 - end / cells, 1 - (index + 1) / ways, start / cells];
      lit.style.inset = sides.map((fraction) => `${fraction * 100}%`).join(" ");
      map.style.setProperty("--cells", `${cells <= maxCells ? cells : 1}`);
      write(text, caption);
    },
  };
}

function spanText(noun: string, [start, end]: Span, total: number): string {
  if (end === start) return `no ${noun}s`;
  if (end - start === 1) return `${noun} ${start}`;
  return end - start === total ? `all ${total} ${noun}s` : `${noun}s ${start}–${end - 1}`;
}
