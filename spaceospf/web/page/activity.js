// What the routers and the channel did: next hops, link utilization and stored bundles.
// A file has all of it from the start. A live page collects it while it is open.

const ROUNDING_S = 1e-4;

/** Returns the row that applies at an instant. Each row starts with the instant from which it applies. */
const rowAt = (rows, instant) => rows.findLast(([since]) => since <= instant + ROUNDING_S);

class Activity {
  /** Rows of instant, utilization and rate, by the indexes of a link's ends as "a,b". */
  loads = new Map();
  /** Rows of instant, count, bytes and reason, by a router's index. */
  bundles = new Map();
  /** Rows of instant, the indexes of a pair of routers, and those of the path between them. Only a lab sends these. */
  paths = [];
  /** The first and the last instant for which anything is known. */
  known = null;

  readFile({ origin, span, next_hops, loads, bundles }) {
    if (!next_hops) return;
    const absolute = (rows) => rows.map(([time, ...values]) => [origin + time, ...values]);
    this.nextHops = next_hops;
    this.loads = new Map(loads.map(([a, b, rows]) => [`${a},${b}`, absolute(rows)]));
    this.bundles = new Map(bundles.map(([router, rows]) => [router, absolute(rows)]));
    this.known = span.map((time) => origin + time);
  }

  /** Adds a lab's or a daemon's answer about the routers `from` and `to`, and forgets what is older than `oldest`. */
  addPulse({ now, path, loads = [], bundles = [] }, from, to, oldest) {
    const append = (series, key, values) => {
      const rows = series.get(key) ?? [];
      if (values.some((value, i) => value !== (rows.at(-1)?.[i + 1] ?? (value && NaN)))) series.set(key, [...rows, [now, ...values]]);
    };
    const busy = new Map(loads.map(([a, b, ...values]) => [`${a},${b}`, values]));
    for (const key of new Set([...this.loads.keys(), ...busy.keys()])) append(this.loads, key, busy.get(key) ?? [0, 0]);
    for (const [router, ...values] of bundles) append(this.bundles, router, values);
    if (path) this.paths.push([now, from.index, to.index, path]);
    for (const rows of [this.paths, ...this.loads.values(), ...this.bundles.values()]) {
      while (rows[1]?.[0] < oldest) rows.shift();
    }
    this.known = [this.known?.[0] ?? now, now];
  }

  isKnown(instant) {
    return this.known !== null && this.known[0] - ROUNDING_S <= instant && instant <= this.known[1] + ROUNDING_S;
  }

  /** Returns the `forwardedPath` at a time, a `remark` on why it is not known, or null if the page has no routes. */
  path(network, source, goal, time) {
    const { routers, origin } = network;
    if (this.nextHops) {
      const tables = this.nextHops[goal.index];
      if (!tables) return { remark: `Routes to ${goal.name} were not recorded, because the network is large. Choose the end of a flow, or a ground station.` };
      return forwardedPath(network, source, goal, time, (router, departure) => {
        const changes = tables[router.index];
        let i = changes.length - 2;
        while (i >= 0 && changes[i] > departure * 1000) i -= 2;
        return routers[changes[i + 1]];
      }, false);
    }
    if (!this.paths.length) return null;
    const [instant, from, to, path] = (this.isKnown(origin + time) && rowAt(this.paths, origin + time)) || [];
    if (from !== source.index || to !== goal.index) return { remark: "The kernels' routes were not read for this pair at this time." };
    return forwardedPath(network, source, goal, instant - origin, (router) => routers[path[path.indexOf(router.index) + 1]], true);
  }

  /** Returns the links that carry something and the routers that store bundles, at a time. */
  at({ routers, origin }, time) {
    const loads = [], stores = [];
    if (!this.isKnown(origin + time)) return { loads, stores };
    for (const [key, rows] of this.loads) {
      const [, utilization] = rowAt(rows, origin + time) ?? [], [a, b] = key.split(",");
      if (utilization) loads.push({ a: routers[a], b: routers[b], utilization });
    }
    for (const [index, rows] of this.bundles) {
      const [, count, bytes] = rowAt(rows, origin + time) ?? [];
      if (count) stores.push({ router: routers[index], count, bytes });
    }
    return { loads, stores };
  }
}
