// The panel that lists the two paths hop by hop, with their delays and the stretch.

function listHops(list, source, hops) {
  const lines = hops ? [["", source.name, ""]] : [];
  for (const { from, to, wait, delay } of hops ?? []) {
    if (wait) lines.push(["wait", `waits at ${from.name}`, duration(wait)]);
    lines.push(["", to.name, duration(delay)]);
  }
  while (list.children.length > lines.length) list.lastChild.remove();
  lines.forEach(([kind, name, length], i) => {
    const item = list.children[i] ?? list.appendChild(make("li", "", make("span"), make("span")));
    if (item.className !== kind) item.className = kind;
    setText(item.firstChild, name);
    setText(item.lastChild, length);
  });
}

const sumOver = (hops, part) => hops.reduce((total, hop) => total + hop[part], 0);

/** `best` is the result of `bestPath`, and `real` that of `Activity.path`. */
function showPaths(source, best, real) {
  let verdict = best ? "Choose two different routers." : "No path before the end of the timeline.";
  const waited = sumOver(best ?? [], "wait"), least = waited + sumOver(best ?? [], "delay");
  if (best?.length) {
    verdict = `${duration(least)} over ${counted(best.length, "hop")}, `;
    verdict += waited ? `${duration(waited)} of it waiting` : "with no wait";
  }
  setText(byId("verdict"), verdict);
  listHops(byId("hops"), source, best);

  byId("real").hidden = !real;
  if (!real) return;
  let outcome = real.remark ?? (real.problem ? `Dropped: ${real.problem}` : "");
  if (!outcome && real.hops.length) {
    const delay = sumOver(real.hops, "delay");
    // A live path is judged at one instant. Over a long link it may then seem to beat the best, and has no stretch.
    const stretch = least && (delay / least).toFixed(2);
    outcome = `${duration(delay)} over ${counted(real.hops.length, "hop")}${stretch >= 1 ? `, stretch ${stretch}` : ""}`;
  }
  setText(byId("real-verdict"), outcome);
  byId("real-verdict").className = real.remark ? "empty" : real.problem ? "failed" : "";
  listHops(byId("real-hops"), source, real.hops);
}
