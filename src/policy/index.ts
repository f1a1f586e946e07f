export { decide } from "./decide.js";
export { type KnownUnit, observe, type Received } from "./observe.js";
export * from "./types.js";
