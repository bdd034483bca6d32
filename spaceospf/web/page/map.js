// The map of one celestial body: an equirectangular projection of the points below its routers.
// Routers that have no trajectory are drawn in a ring.

class FlatMap extends BodyView {
  constructor(body, onPick) {
    super(body, "map", onPick);
    this.element = this.canvas;
    this.canvas.setAttribute("aria-label", body ? `Map of ${body}` : "Routers with no known position");
  }

  across(x, y) {
    return (Math.atan2(y, x) / (2 * Math.PI) + 0.5) * this.width;
  }

  down(x, y, z) {
    return (0.5 - Math.atan2(z, Math.sqrt(x * x + y * y)) / Math.PI) * this.height;
  }

  paint(drawMarks) {
    const { pen, width, height } = this;
    this.routers.forEach((router, i) => {
      const spot = this.spots[router.index], angle = (2 * Math.PI * i) / this.routers.length;
      spot.u = this.body ? this.across(router.x, router.y) : width * (0.5 - 0.36 * Math.cos(angle));
      spot.v = this.body ? this.down(router.x, router.y, router.z) : height * (0.5 - 0.38 * Math.sin(angle));
    });
    pen.drawImage((this.ground ??= surface(this.body, this.canvas.width)), 0, 0, width, height);
    if (this.body && Number.isFinite(this.sun.z)) this.drawNight();
    if (this.body) this.drawGrid();
    drawMarks();
  }

  drawGrid() {
    const { pen, width, height } = this;
    for (let i = 1; i < 12; i++) {
      pen.fillStyle = i === 6 ? "#ffffff20" : "#ffffff0c";
      pen.fillRect(Math.round((width * i) / 12), 0, 1, height);
      if (i % 2 === 0) pen.fillRect(0, Math.round((height * i) / 12), width, 1);
    }
    if (this.isSmall) return;
    pen.fillStyle = "#ffffff80";
    for (const lat of [60, 30, -30, -60]) pen.fillText(`${Math.abs(lat)}°${lat > 0 ? "N" : "S"}`, 4, height * (0.5 - lat / 180) - 3);
    for (const lon of [-120, -60, 60, 120]) pen.fillText(`${Math.abs(lon)}°${lon > 0 ? "E" : "W"}`, width * (0.5 + lon / 360) + 3, height - 4);
  }

  drawNight() {
    const { pen, width, height, sun } = this, darkPole = sun.z > 0 ? height : 0;
    pen.fillStyle = NIGHT;
    pen.beginPath();
    pen.moveTo(0, darkPole);
    for (let degrees = 0; degrees <= 360; degrees += 2) {
      const lon = (degrees - 180) * RADIAN;
      const lat = Math.atan(-(sun.x * Math.cos(lon) + sun.y * Math.sin(lon)) / (sun.z || -1e-9));
      pen.lineTo((width * degrees) / 360, height * (0.5 - lat / Math.PI));
    }
    pen.lineTo(width, darkPole);
    pen.fill();
  }

  isInLayer() {
    return true;
  }

  /** Adds a line from a spot to the top of the map. */
  leave({ u, v }) {
    this.pen.moveTo(u, v);
    this.pen.lineTo(u, 0);
  }

  /** Adds the great circle from a to b to the pen's path, in two parts where it crosses the map's edge. */
  line(a, b) {
    const { pen, width } = this, first = this.spots[a.index], last = this.spots[b.index], gap = Math.abs(first.u - last.u);
    const length = Math.min(gap, width - gap) + Math.abs(first.v - last.v);
    const steps = this.body && length > width / 20 ? Math.ceil((60 * length) / width) : 1;
    let { u, v } = first;
    pen.moveTo(u, v);
    for (let step = 1; step <= steps; step++) {
      const part = step / steps;
      const x = a.x + part * (b.x - a.x), y = a.y + part * (b.y - a.y), z = a.z + part * (b.z - a.z);
      const nextU = step < steps ? this.across(x, y) : last.u, nextV = step < steps ? this.down(x, y, z) : last.v;
      if (this.body && Math.abs(nextU - u) > width / 2) {
        const turn = nextU > u ? width : -width;
        pen.lineTo(nextU - turn, nextV);
        pen.moveTo(u + turn, v);
      }
      pen.lineTo((u = nextU), (v = nextV));
    }
  }
}
