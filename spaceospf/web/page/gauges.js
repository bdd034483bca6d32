// The panels of link utilization and of stored bundles. Each row has a small chart over time, and its value now.

const MAX_GAUGES = 40;

/** Each series has a `name`, the `rows` of an `Activity`, their `size` in the chart, and their text. */
class GaugePanel {
  constructor(container, network, activity, series, { size, describe, top, whenEmpty }) {
    const peak = ({ rows }) => Math.max(...rows.map(size));
    const shown = series.map((each) => ({ ...each, peak: peak(each) })).sort((a, b) => b.peak - a.peak).slice(0, MAX_GAUGES);
    const across = (instant) => 1000 * network.fraction(instant - network.origin), full = top ?? shown[0]?.peak;
    Object.assign(this, { network, activity, describe });
    this.gauges = shown.map(({ name, rows }) => {
      const steps = rows.map((row) => `H${across(row[0])}V${size(row) ? 100 - Math.max(4, (100 * size(row)) / full) : 100}`);
      const area = shape("path", { d: `M0 100${steps.join("")}H${across(activity.known[1])}V100z` });
      const picture = shape("svg", { viewBox: "0 0 1000 100", preserveAspectRatio: "none", "aria-hidden": true }, area);
      const value = make("span", "value"), reason = make("span", "reason");
      return { rows, value, reason, element: make("li", "", make("span", "", name), reason, value, make("div", "plot", picture, cursor())) };
    });
    const rest = series.length - shown.length, remark = shown.length ? (rest ? `${rest} more had lower peaks.` : "") : whenEmpty;
    container.replaceChildren(...this.gauges.map((gauge) => gauge.element), ...(remark ? [make("li", "empty", remark)] : []));
  }

  show(time) {
    const instant = this.network.origin + time, isKnown = this.activity.isKnown(instant);
    for (const { rows, value, reason } of this.gauges) {
      const [text, why = ""] = isKnown ? this.describe((rowAt(rows, instant) ?? []).slice(1)) : ["not known"];
      setText(value, text);
      setText(reason, why);
    }
  }
}

function loadPanel(network, activity) {
  const name = (key) => key.split(",").map((index) => network.routers[index].name).join(" → ");
  byId("utilization").hidden = !network.scene.has_rates;
  return new GaugePanel(byId("loads"), network, activity, [...activity.loads].map(([key, rows]) => ({ name: name(key), rows })), {
    size: ([, utilization]) => utilization,
    describe: ([utilization, rate]) => [utilization ? `${percent(utilization)} of ${scaled(rate, "bit/s")}` : "idle"],
    top: 1,
    whenEmpty: "No link has been used to 0.1% of its rate.",
  });
}

function bundlePanel(network, activity) {
  // In a scenario, a router's node number is its router ID.
  const names = new Map(network.scene.is_one_router ? [] : network.routers.map(({ id, name }) => [`ipn:${id.split(".").reduce((sum, part) => 256 * sum + Number(part), 0)}.0`, name]));
  const named = (why) => why.replace(/\bipn:\d+\.\d+/g, (eid) => names.get(eid) ?? eid);
  byId("storage").hidden = !network.scene.has_bundles && !activity.bundles.size;
  return new GaugePanel(byId("bundles"), network, activity, [...activity.bundles].map(([index, rows]) => ({ name: network.routers[index].name, rows })), {
    size: ([, , bytes]) => bytes,
    describe: ([count, bytes, why]) => (count ? [`${counted(count, "bundle")}, ${scaled(bytes, "B")}`, named(why)] : ["none"]),
    whenEmpty: "No bundle has been seen waiting.",
  });
}
