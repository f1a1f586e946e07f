import { sumOf } from "../../support/collections.js";

export interface Series {
  labels: Record<string, string>;
  value: number;
}

const labelPattern = /(\w+)="((?:[^"\\]|\\.)*)"/g;

/** A page of Prometheus text. An engine's has thousands of lines, so only those asked for are parsed. */
export class Metrics {
  private readonly lines: string[];

  constructor(text: string) {
    this.lines = text.split("\n");
  }

  series(name: string): Series[] {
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

export function total(series: Series[]): number {
  return sumOf(series, ({ value }) => value);
}

export function mean(series: Series[]): number {
  return series.length > 0 ? total(series) / series.length : 0;
}
