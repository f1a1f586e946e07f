import { destination, type Logger, pino, stdTimeFunctions } from "pino";

export type { Logger };

/** JSON lines on standard error. `MOESHIFT_LOG_LEVEL` sets the level. */
export function createLogger(component: string, fields: Record<string, string | number> = {}): Logger {
  return pino(
    {
      level: process.env.MOESHIFT_LOG_LEVEL ?? "info",
      base: { component, ...fields },
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    destination({ fd: 2, sync: true }),
  );
}

export const silentLogger: Logger = pino({ enabled: false });
