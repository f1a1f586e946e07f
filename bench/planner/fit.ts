import { Matrix, solve } from "ml-matrix";
import { type Calibration, calibrated, type Efficiency, nominalEfficiency } from "../../src/planner/cost/efficiency.js";
import { at, sumOf } from "../../src/support/collections.js";

/** A constant to fit: a common one, or one family's or engine's factor on it. */
export interface Unknown {
  name: keyof Efficiency;
  owner?: string;
  /** The standard deviation of its logarithm, before any measurement. */
  spread: number;
}

/** Measurements of one family and engine. */
export interface Series {
  family: string;
  engine: string;
  /** log(predicted / measured) for each, scaled by its weight. */
  errors(efficiency: Efficiency): number[];
}

/** Errors beyond this count less and less, since some measurements are of misconfigured servers. */
const outlierScale = 0.25;
const iterations = 8;
const nudge = 1e-4;

/** Levenberg–Marquardt on the constants' logarithms, under a Cauchy loss and a Gaussian prior at the nominal values. */
export function fit(unknowns: Unknown[], allSeries: Series[], priorWeight: number): Calibration {
  const stiffness = unknowns.map(({ spread }) => (priorWeight / spread) ** 2);
  const efficiencyAt = (logs: number[], { family, engine }: Series): Efficiency =>
    calibrated(calibrationOf(unknowns, logs), family, engine);
  const lossAt = (logs: number[]): number =>
    sumOf(allSeries, (series) => sumOf(robust(series, efficiencyAt(logs, series)), (error) => error ** 2)) +
    sumOf(logs.entries(), ([index, log]) => at(stiffness, index) * log ** 2);

  let logs = unknowns.map(() => 0);
  let loss = lossAt(logs);
  let damping = 10;
  for (let iteration = 0; iteration < iterations; iteration++) {
    const curvature = Matrix.diag(stiffness);
    const gradient = Matrix.columnVector(logs.map((log, index) => at(stiffness, index) * log));
    for (const series of allSeries) {
      const { errors, slopes } = linearise(unknowns, series, efficiencyAt(logs, series));
      curvature.add(slopes.mmul(slopes.transpose()));
      gradient.add(slopes.mmul(Matrix.columnVector(errors)));
    }
    for (; damping < 1e6; damping *= 4) {
      const step = solve(Matrix.add(curvature, Matrix.eye(logs.length).mul(damping)), gradient);
      const tried = logs.map((log, index) => log - step.get(index, 0));
      const triedLoss = lossAt(tried);
      if (triedLoss >= loss) continue;
      [logs, loss, damping] = [tried, triedLoss, damping / 4];
      break;
    }
  }
  return calibrationOf(unknowns, logs);
}

function robust(series: Series, efficiency: Efficiency): number[] {
  return series
    .errors(efficiency)
    .map((error) => Math.sign(error) * Math.sqrt(Math.log1p((error / outlierScale) ** 2)));
}

/** A factor moves its owner's errors just as the common constant does, so each name is differentiated once. */
function linearise(unknowns: Unknown[], series: Series, efficiency: Efficiency): { errors: number[]; slopes: Matrix } {
  const errors = robust(series, efficiency);
  const byName = new Map(
    [...new Set(unknowns.map(({ name }) => name))].map((name) => {
      const moved = robust(series, { ...efficiency, [name]: efficiency[name] * (1 + nudge) });
      return [name, moved.map((error, row) => (error - at(errors, row)) / nudge)];
    }),
  );
  const applies = (owner?: string): boolean => !owner || owner === series.family || owner === series.engine;
  const none = errors.map(() => 0);
  return {
    errors,
    slopes: new Matrix(unknowns.map(({ name, owner }) => (applies(owner) && byName.get(name)) || none)),
  };
}

function calibrationOf(unknowns: Unknown[], logs: number[]): Calibration {
  const calibration: Calibration = { common: {}, factors: {} };
  for (const [index, { name, owner }] of unknowns.entries()) {
    const factor = Math.exp(at(logs, index));
    if (owner) calibration.factors[owner] = { ...calibration.factors[owner], [name]: factor };
    else calibration.common[name] = nominalEfficiency[name] * factor;
  }
  return calibration;
}

export function unknownsOf(spread: number, names: (keyof Efficiency)[], owners?: string[]): Unknown[] {
  return names.flatMap((name) => owners?.map((owner) => ({ name, owner, spread })) ?? { name, spread });
}
