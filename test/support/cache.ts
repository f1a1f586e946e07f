export { cachedFolder, cacheRoot } from "../../src/cli/install/cache.js";
