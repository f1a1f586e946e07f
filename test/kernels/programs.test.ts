import { describe, expect, it } from "vitest";
import { type Kernels, newMatrix } from "../../src/kernels/index.js";
import { all, expectLikePlain, ints, natives, type Random, rowsOf } from "./support.js";

describe.each(all)("a $name program", (kernels) => {
  it("makes its calls as they are added, and again on what the same memory then holds", () => {
    const [table, ids, x, out] = [rowsOf([1, 2], [3, 4]), ints(0), rowsOf([0, 0]), rowsOf([9])];
    const program = kernels.program();
    program.add(() => kernels.gather(table, ids, x));
    program.add(() => kernels.clear(out));
    program.add(() => kernels.matmul(x, rowsOf([10, 1]), out, true));
    expect([...out.data]).toEqual([12]);

    kernels.add(rowsOf([5]), out);
    ids[0] = 1;
    program.play();
    expect([...out.data]).toEqual([34]);
  });
});

describe.each(natives)("$name", (kernels) => {
  it("checks a program's indexes each time that it plays", () => {
    const [ids, out] = [ints(0), rowsOf([0])];
    const program = kernels.program();
    program.add(() => kernels.gather(rowsOf([1]), ids, out));
    ids[0] = 7;
    expect(() => program.play()).toThrow("ids[0] is 7, outside -1 to 0");
  });

  it("records nothing after a call that was refused", () => {
    const out = rowsOf([0]);
    const program = kernels.program();
    expect(() => program.add(() => kernels.add(rowsOf([1, 2]), out))).toThrow(RangeError);
    kernels.add(rowsOf([1]), out);
    program.play();
    expect([...out.data]).toEqual([1]);
  });

  it("mixes experts as TypeScript does", () => {
    expectLikePlain(kernels, (either: Kernels, random: Random) => {
      const [tokens, hidden, perToken] = [random.size(20), random.size(70), random.int(1, 3)];
      const experts = Array.from({ length: random.int(1, 5) }, () => {
        const [dtype, inner] = [random.dtype(), random.size(40)];
        const [gate, up] = [random.matrix(dtype, inner, hidden, 0.3), random.matrix(dtype, inner, hidden, 0.3)];
        return { gate, up, down: random.matrix(dtype, hidden, inner, 0.2) };
      });
      const ids = random.ints(tokens * perToken, 0, experts.length - 1);
      const out = random.matrix("f32", tokens, hidden);
      either.mixture(
        random.matrix("f32", tokens, hidden),
        experts,
        { perToken, ids, weights: random.floats(ids.length) },
        out,
      );
      return [out.data];
    });
  });

  it("refuses the choice of an expert that is not in the list", () => {
    const one = rowsOf([1]);
    const choices = { perToken: 1, ids: ints(1), weights: Float32Array.of(1) };
    const mix = () => kernels.mixture(one, [{ gate: one, up: one, down: one }], choices, newMatrix("f32", 1, 1));
    expect(mix).toThrow("ids[0] is 1, outside 0 to 0");
  });
});
