import { sumOf } from "../../../support/collections.js";

export interface PrometheusSeries {
  labels: Record<string, string>;
  value: number;
}

const labelPattern = /(\w+)="((?:[^"\\]|\\.)*)"/g;

/** A page of Prometheus text. An engine's has thousands of lines, so only those asked for are parsed. */
export class PrometheusPage {
  private readonly lines: string[];

  constructor(text: string) {
    this.lines = text.split("\n");
  }

  series(name: string): PrometheusSeries[] {
    return this.lines
      .filter((line) => line.startsWith(`${name}{`) || line.startsWith(`${name} `))
      .map((line) => {
        const end = Math.max(line.lastIndexOf("}") + 1, name.length);
        const labels = [...line.slice(0, end).matchAll(labelPattern)].map(([, label, value]) => [label, value]);
        return { labels: Object.fromEntries(labels), value: Number.parseFloat(line.slice(end)) };
      })
      .filter(({ value }) => Number.isFinite(value));
  }
}

export function sumSeries(series: PrometheusSeries[]): number {
  return sumOf(series, ({ value }) => value);
}

export function meanSeries(series: PrometheusSeries[]): number {
  return series.length > 0 ? sumSeries(series) / series.length : 0;
}
