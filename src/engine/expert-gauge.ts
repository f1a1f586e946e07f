import { sumOf } from "../support/collections.js";
import type { Node } from "./node.js";

/** Each device's expert load, for reports that cannot wait for ranks. A reading is as old as the one before it. */
export class ExpertGauge {
  private rows: number[] | undefined;
  private asking = false;

  read(node: Node | undefined): number[] | undefined {
    if (node?.serving?.site.grid.layout !== "ep" || !node.model.config.moe) this.rows = undefined;
    else if (!this.asking) void this.ask(node);
    return this.rows;
  }

  private async ask({ ranks }: Node): Promise<void> {
    this.asking = true;
    // Ranks that stop or fail are reported by their steps.
    const figures = await ranks.call("figures", () => []).catch(() => undefined);
    this.rows = figures?.map(({ expertRows }) => sumOf(expertRows, (rows) => rows));
    this.asking = false;
  }
}
