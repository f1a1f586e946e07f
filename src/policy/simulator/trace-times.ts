import { InputError } from "../../support/errors.js";

export interface TimeOptions {
  /** The unit of times that are plain numbers. */
  timeUnit?: "s" | "ms" | undefined;
  /** The order of day and month in dates such as 01/02/2024. */
  dateOrder?: "dmy" | "mdy" | undefined;
}

const dayMs = 86_400_000;
const months = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const plainNumber = /^-?\d+([.,]\d+)?(e[-+]?\d+)?$/i;
const clockTime =
  /(?:^|[T\s,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?$/i;

/** Each row's time in milliseconds, from any origin. A time with no zone is taken as UTC. */
export function timesOf(rows: { time?: unknown; where: string }[], options: TimeOptions, usualUnit?: "ms"): number[] {
  const cells = rows.map(({ time, where }) => ({
    text: String(time ?? "")
      .normalize("NFKC")
      .trim(),
    where,
  }));
  const [first] = cells;
  if (!first || cells.every(({ text }) => text === "")) return rows.map(() => 0);
  const checked = (ms: number, { text, where }: typeof first): number => {
    if (Number.isFinite(ms)) return ms;
    const example = usualUnit || plainNumber.test(first.text) ? "a number" : "like 2024-05-31 18:15:46.68";
    throw new InputError(`${where}: cannot read the time "${text}"; it should be ${example}`);
  };
  if (plainNumber.test(first.text)) {
    const numberOf = (text: string): number => (plainNumber.test(text) ? Number(text.replace(",", ".")) : Number.NaN);
    const unitMs = unitOf(numberOf(first.text), first.where, options.timeUnit, usualUnit);
    return cells.map((cell) => checked(numberOf(cell.text) * unitMs, cell));
  }

  const inOrder = (order: "dmy" | "mdy"): number[] => cells.map(({ text }) => dateTimeMs(text, order));
  const dayFirst = inOrder(options.dateOrder ?? "dmy");
  const monthFirst = options.dateOrder ? dayFirst : inOrder("mdy");
  const unread = (times: number[]): number => times.filter(Number.isNaN).length;
  const times = unread(monthFirst) < unread(dayFirst) ? monthFirst : dayFirst;
  // Only the gaps matter, so the two readings need to agree on nothing else.
  const gap = (of: number[], index: number): number => (of[index] ?? 0) - (of[0] ?? 0);
  const doubtful = cells.find((_, index) => Math.abs(gap(dayFirst, index) - gap(monthFirst, index)) > 1);
  if (doubtful && unread(dayFirst) + unread(monthFirst) === 0) {
    throw new InputError(
      `${doubtful.where}: "${doubtful.text}" may be day or month first; give --date-order dmy or mdy`,
    );
  }
  return cells.map((cell, index) => checked(times[index] ?? Number.NaN, cell));
}

/** A Unix time shows its unit by its size. */
function unitOf(first: number, where: string, stated: TimeOptions["timeUnit"], usual?: "ms"): number {
  if (stated) return stated === "s" ? 1000 : 1;
  const unixUnit = [1000, 1, 1e-3, 1e-6].find((unitMs) => first * unitMs > 1e12 && first * unitMs < 4e12);
  if (unixUnit ?? usual) return unixUnit ?? 1;
  throw new InputError(`${where}: the time ${first} has no unit; give --time-unit s or ms, or write dates and times`);
}

/** NaN unless the text has both a date and a time of day. */
function dateTimeMs(text: string, order: "dmy" | "mdy"): number {
  const clock = clockTime.exec(text);
  if (!clock) return Number.NaN;
  const [, hour, minute, second = "0", half, sign, zoneHours = "0", zoneMinutes = "0"] = clock;
  const hours = half ? (Number(hour) % 12) + (/p/i.test(half) ? 12 : 0) : Number(hour);
  const seconds = Number(second.replace(",", "."));
  if (hours > 23 || Number(minute) > 59 || seconds >= 61) return Number.NaN;
  const zone = (sign === "-" ? -1 : 1) * (60 * Number(zoneHours) + Number(zoneMinutes));
  return dateMs(text.slice(0, clock.index), order) + (60 * hours + Number(minute) - zone) * 60_000 + seconds * 1000;
}

function dateMs(text: string, order: "dmy" | "mdy"): number {
  const numbers = (/^\d{8}$/.test(text) ? text.replace(/(....)(..)/, "$1-$2-") : text).match(/\d+/g) ?? [];
  const named = 1 + months.findIndex((month) => text.toLowerCase().includes(month));
  if (numbers.length !== (named ? 2 : 3)) return Number.NaN;
  const [a = 0, b = 0, c = 0] = numbers.map(Number);
  const ymd = (year: number, month: number, day: number): number => {
    const start = Date.UTC(year < 100 ? 2000 + year : year, month - 1, 1);
    const ms = start + (day - 1) * dayMs;
    return new Date(ms).getUTCMonth() === month - 1 ? ms : Number.NaN;
  };
  if (a > 31) return named ? ymd(a, named, b) : ymd(a, b, c);
  if (named) return ymd(b, named, a);
  return order === "dmy" ? ymd(c, b, a) : ymd(c, a, b);
}
