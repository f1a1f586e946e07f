import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

export interface ReportSeries {
  label: string;
  x: number[];
  y: number[];
}

export interface ReportChart {
  title: string;
  xLabel: string;
  yLabel: string;
  series: ReportSeries[];
  logarithmic?: boolean;
  stepped?: boolean;
}

export interface ReportTable {
  title: string;
  head: string[];
  rows: (string | number)[][];
}

export interface ReportPage {
  title: string;
  paragraphs: string[];
  sections: (ReportChart | ReportTable)[];
}

const style = `
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 1000px; margin: 2em auto; padding: 0 1em }
h2 { font-size: 1.1em; margin: 1.8em 0 0.5em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
body > table :is(th, td) { text-align: left; vertical-align: top; padding: 0.25em 1.2em 0.25em 0; border-bottom: 1px solid #ddd }`;

/** Runs in the browser. The colours are Okabe and Ito's, which colour-blind readers can tell apart. */
const script = `
const colours = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"];
for (const [index, element] of document.querySelectorAll(".chart").entries()) {
  const { xLabel, yLabel, series, logarithmic, stepped } = charts[index];
  const scale = logarithmic ? { distr: 3 } : {};
  const axis = (label) => ({ label, ...(logarithmic && { values: (_, ticks) => ticks.map((tick) => tick ?? "") }) });
  new uPlot({
    width: element.clientWidth,
    height: logarithmic ? 420 : 220,
    scales: { x: { time: false, ...scale, range: (_, low, high) => (logarithmic ? [low / 1.2, high * 1.2] : [low, high]) }, y: logarithmic ? scale : { range: (_, low, high) => [0, 1.05 * high || 1] } },
    axes: [axis(xLabel), { ...axis(yLabel), size: 64 }],
    series: [{ label: xLabel }, ...series.map(({ label }, i) => ({
      label, stroke: colours[i % colours.length], width: i === 0 && stepped ? 4 : 1.5, spanGaps: true,
      points: { show: !!logarithmic }, ...(stepped && { paths: uPlot.paths.stepped({ align: 1 }) }),
    }))],
  }, uPlot.join(series.map(({ x, y }) => [x, y])), element);
}`;

/** One HTML file that needs no network. */
export function renderPage({ title, paragraphs, sections }: ReportPage): string {
  const library = (file: string): string =>
    readFileSync(createRequire(import.meta.url).resolve(`uplot/dist/${file}`), "utf8");
  const charts = JSON.stringify(sections.filter((section) => "series" in section)).replaceAll("<", "\\u003c");
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>${escaped(title)}</title>
<style>${library("uPlot.min.css")}${style}</style>
<body>
<h1>${escaped(title)}</h1>
${paragraphs.map((text) => `<p>${escaped(text)}</p>`).join("\n")}
${sections.map(renderSection).join("\n")}
<script>${library("uPlot.iife.min.js")}</script>
<script>const charts = ${charts};${script}</script>
</html>
`;
}

function renderSection(section: ReportChart | ReportTable): string {
  const heading = `<h2>${escaped(section.title)}</h2>`;
  if ("series" in section) return `${heading}<div class="chart"></div>`;
  const row = (tag: string, cells: (string | number)[]): string =>
    `<tr>${cells.map((cell) => `<${tag}>${escaped(String(cell))}</${tag}>`).join("")}</tr>`;
  return `${heading}<table>${row("th", section.head)}${section.rows.map((cells) => row("td", cells)).join("\n")}</table>`;
}

function escaped(text: string): string {
  return text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
}
