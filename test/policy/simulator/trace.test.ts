import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, describe, expect, it } from "vitest";
import { readTrace } from "../../../src/policy/simulator/trace.js";

const folder = mkdtempSync(join(tmpdir(), "trace-"));
afterAll(() => rmSync(folder, { recursive: true }));

function read(content, options = {}) {
  writeFileSync(join(folder, "trace"), content);
  return readTrace(join(folder, "trace"), options);
}

const header = "TIMESTAMP,ContextTokens,GeneratedTokens";
const csv = (first, second) => `${header}\n${first},1200,44\n${second},30,7\n`;
const clean = csv("2024-05-31 23:59:58.2500000", "2024-06-01 00:00:01.7500000");
const expected = [
  { arrivalMs: 0, inputTokens: 1200, outputTokens: 44 },
  { arrivalMs: 3500, inputTokens: 30, outputTokens: 7 },
];

describe("reading a trace", () => {
  it.each([
    ["Azure's CSV", clean],
    ["a byte-order mark and CRLF", `\ufeff${clean.replaceAll("\n", "\r\n")}`],
    ["UTF-16", Buffer.from(`\ufeff${clean}`, "utf16le")],
    ["semicolons and decimal commas", clean.replaceAll(",", ";").replaceAll(".", ",")],
    ["a title, blank lines and empty rows", `Traffic, May\n\n${clean}\n,,\n`],
    ["grouped digits", clean.replace("1200", '"1,200"')],
    ["rows out of order", [0, 2, 1].map((line) => clean.split("\n")[line]).join("\n")],
    ["zones", csv("2024-05-31T23:59:58.25Z", "2024-06-01T02:00:01.75+02:00")],
    ["day-first dates", csv("31.05.2024 23:59:58.25", "01.06.2024 00:00:01.75")],
    ["month-first dates", csv("5/31/24 11:59:58.25 PM", "6/1/24 12:00:01.75 AM")],
    ["named months", csv("31-May-2024 23:59:58.25", "1 June 2024 0:00:01.75")],
    ["Unix seconds", csv("1717199998.25", "1717200001.75")],
    [
      "Mooncake's JSON Lines",
      '{"timestamp":500,"input_length":1200,"output_length":44,"hash_ids":[1]}\n{"timestamp":4000,"input_length":30,"output_length":7}',
    ],
  ])("takes %s", async (_, content) => {
    expect(await read(content)).toEqual(expected);
  });

  it("takes a rollout's output as one batch, in which a prompt's samples share its prefill", async () => {
    const line = (prompt_index) => JSON.stringify({ prompt_index, prompt_token_ids: [1, 2], token_ids: [3, 4, 5] });
    const sample = { arrivalMs: 0, inputTokens: 2, outputTokens: 3 };
    expect(await read([0, 1, 0].map(line).join("\n"))).toEqual([sample, sample, { ...sample, sharesPrefill: true }]);
  });

  it("asks rather than guesses the order of a date or the unit of a number", async () => {
    const dates = csv("01/02/2024 23:59:58.25", "02/02/2024 00:00:01.75");
    await expect(read(dates)).rejects.toThrow(/line 3.*--date-order/);
    expect(await read(dates, { dateOrder: "dmy" })).toEqual(expected);
    await expect(read(csv("1", "4.5"))).rejects.toThrow(/line 2.*--time-unit/);
    expect(await read(csv("1", "4.5"), { timeUnit: "s" })).toEqual(expected);
  });

  it.each([
    [clean.replace(",30,", ",-30,"), /line 3: the input length must be a whole number of tokens, not "-30"/],
    [clean.replace(",44", ""), /line 2 gives no output length/],
    [clean.replace("1200", "1,200"), /line 2 has 4 cells/],
    [clean.replace(",30", ',"30'), /line 3 is not valid CSV/],
    [clean.replace("06-01", "06-31"), /line 3: cannot read the time/],
    ["a,b\n1,2", /line 1 is neither JSON nor a CSV header/],
    ['{"input_length":1,"output_length":1}\n\n{"input_len', /line 3 is not valid JSON/],
    [header, /holds no requests/],
  ])("names the line and the cause in %j", async (content, message) => {
    await expect(read(content)).rejects.toThrow(message);
  });
});
