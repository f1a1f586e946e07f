import { sleepObstacle } from "./abilities.js";
import { reshardObstacle } from "./reshard/obstacle.js";
import type { Host } from "./server/server.js";

/** How a node starts its servers, which decides the strategies that it can switch by. */
export interface StartMode {
  sleeps: boolean;
  /** `ep` and `tp` start as a pair that shares its experts. */
  reshards: boolean;
  /** Why this is less than the service's strategy asks for, in sentences for a condition. */
  obstacles: string[];
}

/** `reshard` falls back on `sleep`. `reshardFailure` is why a pair has just failed to start, if one has. */
export function startModeOf({ dialect, site, hostBytes }: Host, nodes: number, reshardFailure?: string): StartMode {
  const { strategy = "sleep" } = site.settings;
  const obstacles: string[] = [];
  if (strategy === "reshard") {
    const obstacle = reshardFailure ?? reshardObstacle(dialect, site, nodes);
    if (!obstacle) return { sleeps: false, reshards: true, obstacles };
    obstacles.push(`${dialect.title} cannot switch by reshard: ${obstacle}`);
  } else if (strategy !== "sleep") {
    return { sleeps: false, reshards: false, obstacles };
  }
  const obstacle = sleepObstacle(dialect, site, nodes, hostBytes);
  return { sleeps: !obstacle, reshards: false, obstacles: obstacles.concat(obstacle ?? []) };
}
