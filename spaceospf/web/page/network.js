// The network model: where each router is, which links are up, and their delays.

const RADIAN = Math.PI / 180;
const NOWHERE = -32768;
const LIGHT_KM_S = 299792.458;
const SAME_PLACE_S = 1;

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

/** Sets the unit vector x, y, z of an object from its track, and its distance from the body's center if it has one. */
function follow(mover, fraction) {
  const { track, radii_km: radii } = mover, steps = track.length / 3 - 1;
  if (steps < 1) return;
  const step = Math.min(Math.floor(fraction * steps), steps - 1), part = fraction * steps - step, i = 3 * step;
  const x = track[i] + part * (track[i + 3] - track[i]);
  const y = track[i + 1] + part * (track[i + 4] - track[i + 1]);
  const z = track[i + 2] + part * (track[i + 5] - track[i + 2]), length = Math.sqrt(x * x + y * y + z * z);
  mover.x = x / length;
  mover.y = y / length;
  mover.z = z / length;
  if (radii) mover.radiusKm = radii.length > 1 ? radii[step] + part * (radii[step + 1] - radii[step]) : radii[0];
}

/** Returns the delay of the contact that contains `time`, or null. `contacts` is a flat list of start, end, delay. */
function delayAt(contacts, time) {
  for (let i = 0; i < contacts.length && contacts[i] <= time; i += 3) {
    if (time < contacts[i + 1]) return contacts[i + 2];
  }
  return null;
}

const isDead = (router, time) => router.dead.some(([start, end]) => start <= time && time < end);

class Network {
  constructor(scene) {
    this.scene = scene;
    this.origin = scene.origin;
    [this.start, this.end] = scene.span;
    this.routers = scene.routers.map((fields, index) => (
      { ...fields, index, track: directions(fields.track), outgoing: [], x: NaN, y: NaN, z: NaN, radiusKm: NaN, isDead: false }
    ));
    this.named = new Map(["id", "name"].flatMap((key) => this.routers.map((router) => [router[key], router])));
    this.suns = new Map(Object.entries(scene.suns).map(([body, track]) => [body, { track: directions(track) }]));
    const pairs = new Map();
    for (const [first, second, isSymmetric, contacts, isNear] of scene.links) {
      const a = this.routers[first], b = this.routers[second];
      a.outgoing.push({ from: a, to: b, contacts, isNear });
      if (isSymmetric) b.outgoing.push({ from: b, to: a, contacts, isNear });
      const key = Math.min(first, second) * this.routers.length + Math.max(first, second);
      if (!pairs.has(key)) pairs.set(key, { a, b, directions: [], isUp: false });
      pairs.get(key).directions.push(contacts);
    }
    this.links = [...pairs.values()];
  }

  fraction(time) {
    return Math.min(1, Math.max(0, (time - this.start) / (this.end - this.start)));
  }

  /** Sets each router's position. */
  place(time) {
    const fraction = this.fraction((this.placedAt = time));
    for (const router of this.routers) follow(router, fraction);
  }

  /** Sets the positions of the routers and the Sun, each router's `isDead`, and each link's `isUp`. */
  moveTo(time) {
    this.place(time);
    for (const router of this.routers) router.isDead = isDead(router, time);
    for (const sun of this.suns.values()) follow(sun, this.fraction(time));
    for (const link of this.links) link.isUp = link.directions.some((contacts) => delayAt(contacts, time) !== null);
  }

  /** Returns the exact light time of a near link at about the time of the last `place`, or else null. */
  lightTime({ from, to, isNear }, time) {
    if (!isNear || Math.abs(time - this.placedAt) > SAME_PLACE_S) return null;
    const r = from.radiusKm, s = to.radiusKm, x = r * from.x - s * to.x, y = r * from.y - s * to.y, z = r * from.z - s * to.z;
    return Math.sqrt(x * x + y * y + z * z) / LIGHT_KM_S || null;
  }

  /** Returns the delay of one direction of a link, or null if it is down. */
  delay(link, time) {
    const scheduled = delayAt(link.contacts, time);
    return scheduled === null ? null : this.lightTime(link, time) ?? scheduled;
  }
}
