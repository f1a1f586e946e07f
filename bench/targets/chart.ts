import { attainment, goalText, type Result, ratioText } from "./result.js";

const [width, rowHeight, top, goalX, pixelsPerDoubling] = [860, 24, 30, 610, 60];
/** Bars stop at a quarter of the goal, and at four times it. */
const mostDoublings = 2;

const style = `text { font: 13px system-ui, sans-serif; fill: #24292f } line { stroke: #57606a }
.met { fill: #2a7ab9 } .missed { fill: #d9730d }
@media (prefers-color-scheme: dark) { text { fill: #d0d7de } line { stroke: #8b949e } }`;

/** A bar for each result with a goal, from that goal, on a log scale. */
export function chartOf(results: Result[]): string {
  const rows = results
    .flatMap(({ goal, ...result }) => (goal ? [{ ...result, goal }] : []))
    .map(({ measure, ratio, goal }, index) => {
      const y = top + index * rowHeight;
      const doublings = Math.max(-mostDoublings, Math.min(mostDoublings, Math.log2(attainment(ratio, goal))));
      const length = Math.max(2, Math.round(Math.abs(doublings) * pixelsPerDoubling));
      const [kind, x] = doublings >= 0 ? ["met", goalX] : ["missed", goalX - length];
      return (
        `<text x="8" y="${y + 13}">${measure}</text>` +
        `<rect class="${kind}" x="${x}" y="${y + 2}" width="${length}" height="14"/>` +
        `<text x="${width - 8}" y="${y + 13}" text-anchor="end">${ratioText(ratio)} (${goalText(goal)})</text>`
      );
    });
  const height = top + rows.length * rowHeight;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" role="img">
<title>Each measured ratio against its target</title>
<style>${style}</style>
<text x="${goalX - 8}" y="16" text-anchor="end">← missed</text><text x="${goalX + 8}" y="16">met →</text>
${rows.join("\n")}
<line x1="${goalX}" x2="${goalX}" y1="4" y2="${height}"/>
</svg>
`;
}
