import type { SwitchSummary } from "../../../protocol/summary.js";
import { formatBytes, formatCount, formatDuration } from "../../../support/format.js";
import { facts, make, phaseTone, type Widget, write } from "./dom.js";

export function switchWidget(): Widget<SwitchSummary> {
  const [from, to, state] = [make("span", "pill"), make("span", "pill"), make("span", "reading")];
  const [when, reason, figures] = [make("span", "quiet end"), make("p", "reason"), make("p", "quiet")];
  const element = make("li", "", make("div", "line", from, "→", to, state, when), reason, figures);
  return {
    element,
    show(change): void {
      const { phase, pauseMs } = change;
      const size = (side: 0 | 1): string => (change.nodes ? ` on ${formatCount(change.nodes[side], "node")}` : "");
      write(from, change.from ? `${change.from}${size(0)}` : "", change.from);
      write(to, `${change.to}${size(1)}`, change.to);
      if (phase === "Succeeded" && pauseMs !== undefined) write(state, `paused ${formatDuration(pauseMs)}`, "trace");
      else write(state, phase, phaseTone(phase));
      write(when, facts(`unit ${change.unit}`, new Date(change.atMs).toLocaleTimeString("en-GB")));
      when.title = new Date(change.atMs).toLocaleString();
      write(reason, change.reason ?? "");
      write(figures, figuresOf(change));
    },
  };
}

function figuresOf(change: SwitchSummary): string {
  const { name, phase, strategy, seconds, bytesMoved, requestsMoved, tokensRecomputed } = change;
  if (phase === "Failed") return `moeshift status gives the cause, under ${name}`;
  return facts(
    strategy,
    seconds !== undefined && `took ${formatDuration(seconds * 1000)}`,
    bytesMoved !== undefined && `moved ${formatBytes(bytesMoved)} and ${formatCount(requestsMoved ?? 0, "sequence")}`,
    tokensRecomputed !== undefined && `recomputed ${formatCount(tokensRecomputed, "token")}`,
  );
}
