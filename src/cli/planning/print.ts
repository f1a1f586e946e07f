import Table from "cli-table3";
import type { Page } from "../../planner/report/page.js";

/** A page's text and tables, for a terminal. */
export function printPage({ title, paragraphs, sections }: Page): void {
  console.log([title, ...paragraphs].join("\n"));
  for (const section of sections) {
    if ("series" in section) continue;
    const table = new Table({ head: section.head, style: { head: [], border: [], compact: true } });
    table.push(...section.rows);
    console.log(`\n${section.title}${section.rows.length > 0 ? `\n${table.toString()}` : ""}`);
  }
}

export function printJson(value: unknown): void {
  const sixDigits = (_: string, field: unknown): unknown =>
    typeof field === "number" && !Number.isInteger(field) ? Number(field.toPrecision(6)) : field;
  console.log(JSON.stringify(value, sixDigits, 2));
}
