import fc from "fast-check";
import { expect, it } from "vitest";
import { StopStrings } from "../../src/gateway/output-processor.js";

it("cuts at the first stop string to be complete, wherever the pieces end", () => {
  const word = (minLength: number) => fc.string({ unit: fc.constantFrom("a", "b", "🙂"), minLength, maxLength: 4 });
  const property = fc.property(
    fc.array(word(0)),
    fc.array(word(1), { minLength: 1, maxLength: 3 }),
    (pieces, stops) => {
      const whole = pieces.join("");
      let expected = whole;
      for (let end = whole.length; end > 0; end--) {
        const lengths = stops.filter((stop) => whole.slice(0, end).endsWith(stop)).map(({ length }) => length);
        if (lengths.length > 0) expected = whole.slice(0, end - Math.max(...lengths));
      }

      const finder = new StopStrings(stops, false);
      let sent = "";
      for (const piece of pieces) {
        const { text, stop } = finder.push(piece);
        sent += text;
        if (stop) break;
      }
      expect(sent + finder.flush()).toBe(expected);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
