// The panel that shows what each antenna of each ground station does.

/** Returns a station's tracks for each of its antennas. A track takes the first antenna that is free. */
function tracksByAntenna(network, { antennas, antenna_tracks }) {
  const lanes = Array.from({ length: antennas }, () => []);
  for (const [satellite, start, acquired, end] of antenna_tracks.toSorted((a, b) => a[1] - b[1])) {
    lanes.find((lane) => !(lane.at(-1)?.end > start))?.push({ satellite: network.routers[satellite], start, acquired, end });
  }
  return lanes;
}

class AntennaPanel {
  constructor(network) {
    const hasAntenna = (site, { to, isNear }) => isNear && !to.is_site && to.body === site.body;
    this.stations = network.routers.filter((router) => router.is_site).map((site) => {
      const lanes = site.antennas ? tracksByAntenna(network, site) : null, links = site.outgoing.filter((link) => hasAntenna(site, link));
      return { site, lanes, links, cells: (lanes ?? [null]).map(() => make("span")) };
    }).filter(({ lanes, links }) => lanes || links.length);
    byId("stations").hidden = !this.stations.length;
    const strip = (lane) => make("div", "bar-track", ...lane.flatMap(({ start, acquired, end }) => [
      bar(network, { start: acquired, end, state: "tracking" }), bar(network, { start, end: acquired, state: "acquiring" }),
    ]), cursor());
    byId("antennas").replaceChildren(...this.stations.map(({ site, lanes, cells }) => {
      const antennas = cells.map((cell, i) => make("div", "", cell, lanes ? strip(lanes[i]) : ""));
      return make("li", "", make("span", "", site.name), make("div", "", ...antennas));
    }));
  }

  /** Returns the links that are being acquired, as pairs of routers. */
  show(time) {
    const acquiring = [];
    const fill = (cell, state, text) => {
      if (cell.className !== state) cell.className = state;
      setText(cell, text);
    };
    for (const { site, lanes, links, cells } of this.stations) {
      const isUp = ({ contacts }) => delayAt(contacts, time) !== null;
      if (!lanes) {
        const count = links.filter(isUp).length;
        fill(cells[0], count ? "tracking" : "free", `tracking ${count || "none"} (no limit)`);
      }
      lanes?.forEach((lane, i) => {
        const { satellite, acquired } = lane.find(({ start, end }) => start <= time && time < end) ?? {};
        if (site.isDead) fill(cells[i], "lost", "not running");
        else if (!satellite) fill(cells[i], "free", "free");
        else if (time < acquired) {
          fill(cells[i], "acquiring", `acquiring ${satellite.name}`);
          acquiring.push([site, satellite]);
        } else if (site.outgoing.some((link) => link.to === satellite && isUp(link))) fill(cells[i], "tracking", `tracking ${satellite.name}`);
        else fill(cells[i], "lost", `no link to ${satellite.name}`);
      });
    }
    return acquiring;
  }
}
