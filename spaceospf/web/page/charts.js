// Charts of delay (a line) and loss (bars). They are measured for each flow, and calculated for the selected routers.

const PLANNED_SAMPLES = 120;
const MIN_RANGE_S = 1e-5; // A smaller variation is rounding error, and is drawn as a flat line.

/** Draws one chart from equal bins of time. A delay is null where nothing arrived, and a loss is from 0 to 1. */
function chart(network, title, remark, delays, losses) {
  const known = delays.filter((delay) => delay !== null), low = Math.min(...known), high = Math.max(...known);
  let line = "", dots = "", isJoined = false;
  delays.forEach((delay, i) => {
    const point = `${i + 0.5} ${high > low + MIN_RANGE_S ? 80 - (60 * (delay - low)) / (high - low) : 50}`;
    if (delay !== null) line += isJoined ? `L${point}` : `M${point}h0`;
    if (delay !== null && known.length <= 12) dots += `M${point}h0`;
    isJoined = delay !== null || (isJoined && !losses[i]);
  });
  const bars = losses.map((loss, i) => (loss ? `M${i} 100h1v${-Math.max(4, 100 * loss)}h-1z` : "")).join("");
  const picture = shape(
    "svg", { viewBox: `0 0 ${delays.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": remark },
    shape("path", { class: "loss", d: bars }), shape("path", { class: "delay", d: line }), shape("path", { class: "delay dots", d: dots }),
  );
  // Between planets, the range is often too small to show in the delay itself.
  const top = () => (duration(high) === duration(low) && high > low + MIN_RANGE_S ? `+${duration(high - low)}` : duration(high));
  const scale = known.length ? [top(), duration(low)].map((text) => make("span", "", text)) : [];
  const caption = make("figcaption", "", title, make("small", "", remark));
  return make("figure", "", caption, make("div", "plot", picture, ...scale, cursor()), axis(network, 3));
}

function flowChart(network, { from, to, kind, sent, lost, delay }) {
  const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
  const remark = `measured: ${(sum(sent) - sum(lost)).toLocaleString("en")} of ${counted(sum(sent), kind === "ip" ? "packet" : "bundle")} arrived`;
  return chart(network, `${from} → ${to}`, remark, delay, lost.map((number, i) => number && number / sent[i]));
}

/** Charts the calculated delay. It pauses between path searches, so that the map stays responsive. */
async function plannedChart(network, source, goal) {
  const delays = [];
  for (let i = 0, rested = performance.now(); i < PLANNED_SAMPLES; i++) {
    const time = network.start + ((network.end - network.start) * (i + 0.5)) / PLANNED_SAMPLES;
    network.place(time);
    const hops = bestPath(network, source, goal, time);
    delays.push(hops && (hops.at(-1)?.arrival ?? time) - time);
    if (performance.now() > rested + 5) rested = await new Promise(setTimeout).then(() => performance.now());
  }
  const losses = delays.map((delay) => Number(delay === null));
  const figure = chart(network, `${source.name} → ${goal.name}`, "best possible, with waits; red is no path", delays, losses);
  figure.className = "planned";
  return figure;
}
