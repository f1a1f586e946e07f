import { EventEmitter } from "node:events";
import { stripVTControlCharacters } from "node:util";
import { expect, it } from "vitest";
import { FullScreen } from "../../src/cli/status.js";

it("fits a frame to the terminal, and again when that is resized", () => {
  let frame = "";
  const write = (text: string) => (frame = stripVTControlCharacters(text));
  const terminal = Object.assign(new EventEmitter(), { columns: 20, rows: 4, write });
  const text = "a line that is wider than the terminal\ntwo\nthree\nfour";
  new FullScreen(terminal as never).show(text);
  expect(frame).toBe("a line that is wid…\ntwo\n… 2 more lines\n");
  Object.assign(terminal, { columns: 80, rows: 24 }).emit("resize");
  expect(frame).toBe(`${text}\n`);
});
