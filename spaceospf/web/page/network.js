// The network model: where each router is, which links are up, and which path arrives first.

const RADIAN = Math.PI / 180;
const NOWHERE = -32768;

/** Converts a track's samples to unit vectors, so that linear interpolation follows the great circle. */
function directions(track) {
  const bytes = new DataView(Uint8Array.from(atob(track), (letter) => letter.charCodeAt(0)).buffer);
  const vectors = new Float32Array((bytes.byteLength / 4) * 3);
  for (let i = 0; i < bytes.byteLength / 4; i++) {
    const hundredths = bytes.getInt16(4 * i, true);
    const lat = hundredths === NOWHERE ? NaN : (hundredths / 100) * RADIAN;
    const lon = (bytes.getInt16(4 * i + 2, true) / 100) * RADIAN;
    vectors.set([Math.cos(lat) * Math.cos(lon), Math.cos(lat) * Math.sin(lon), Math.sin(lat)], 3 * i);
  }
  return vectors;
}

/** Sets the x, y and z of an object from its track. */
function follow(mover, fraction) {
  const { track } = mover, steps = track.length / 3 - 1;
  if (steps < 1) return;
  const step = Math.min(Math.floor(fraction * steps), steps - 1), part = fraction * steps - step, i = 3 * step;
  mover.x = track[i] + part * (track[i + 3] - track[i]);
  mover.y = track[i + 1] + part * (track[i + 4] - track[i + 1]);
  mover.z = track[i + 2] + part * (track[i + 5] - track[i + 2]);
}

/** Returns the delay of the contact that contains `time`, or null. `contacts` is a flat list of start, end, delay. */
function delayAt(contacts, time) {
  for (let i = 0; i < contacts.length && contacts[i] <= time; i += 3) {
    if (time < contacts[i + 1]) return contacts[i + 2];
  }
  return null;
}

class Heap {
  items = [];

  push(item) {
    let i = this.items.length;
    for (let up; i && this.items[(up = (i - 1) >> 1)].arrival > item.arrival; i = up) this.items[i] = this.items[up];
    this.items[i] = item;
  }

  pop() {
    const { items } = this, top = items[0], last = items.pop();
    let i = 0;
    for (let down = 1; down < items.length; i = down, down = 2 * i + 1) {
      if (items[down + 1]?.arrival < items[down].arrival) down++;
      if (items[down].arrival >= last.arrival) break;
      items[i] = items[down];
    }
    if (items.length) items[i] = last;
    return top;
  }
}

class Network {
  constructor(scene) {
    this.scene = scene;
    this.origin = scene.origin;
    [this.start, this.end] = scene.span;
    this.routers = scene.routers.map((fields, index) => (
      { ...fields, index, track: directions(fields.track), outgoing: [], x: NaN, y: NaN, z: NaN, u: NaN, v: NaN }
    ));
    this.named = new Map(["id", "name"].flatMap((key) => this.routers.map((router) => [router[key], router])));
    this.suns = new Map(Object.entries(scene.suns).map(([body, track]) => [body, { track: directions(track) }]));
    const pairs = new Map();
    for (const [first, second, isSymmetric, contacts] of scene.links) {
      const a = this.routers[first], b = this.routers[second];
      a.outgoing.push({ to: b, contacts });
      if (isSymmetric) b.outgoing.push({ to: a, contacts });
      const key = Math.min(first, second) * this.routers.length + Math.max(first, second);
      if (!pairs.has(key)) pairs.set(key, { a, b, directions: [], isUp: false });
      pairs.get(key).directions.push(contacts);
    }
    this.links = [...pairs.values()];
  }

  fraction(time) {
    return Math.min(1, Math.max(0, (time - this.start) / (this.end - this.start)));
  }

  /** Sets each router's direction from its body's center, and each link's `isUp`. */
  moveTo(time) {
    const fraction = this.fraction(time);
    for (const router of this.routers) {
      router.isDead = router.dead.some(([start, end]) => start <= time && time < end);
      follow(router, fraction);
    }
    for (const sun of this.suns.values()) follow(sun, fraction);
    for (const link of this.links) link.isUp = link.directions.some((contacts) => delayAt(contacts, time) !== null);
  }

  /** Returns the hops of the path that arrives first, or null. As in PLS, the path may wait for a link. */
  path(source, goal, time) {
    const soonest = new Float64Array(this.routers.length).fill(Infinity), queue = new Heap();
    soonest[source.index] = time;
    queue.push({ to: source, arrival: time });
    while (queue.items.length) {
      const here = queue.pop(), ready = here.arrival;
      if (ready > soonest[here.to.index]) continue;
      if (here.to === goal) {
        const hops = [];
        for (let hop = here; hop.before; hop = hop.before) hops.unshift(hop);
        return hops;
      }
      if (here.before && !here.to.transit) continue;
      for (const { to, contacts } of here.to.outgoing) {
        for (let i = 0; i < contacts.length && contacts[i] < soonest[to.index]; i += 3) {
          const departure = Math.max(ready, contacts[i]), delay = contacts[i + 2], arrival = departure + delay;
          if (departure >= contacts[i + 1] || arrival >= soonest[to.index]) continue;
          soonest[to.index] = arrival;
          queue.push({ from: here.to, to, wait: departure - ready, delay, arrival, before: here });
        }
      }
    }
    return null;
  }
}
