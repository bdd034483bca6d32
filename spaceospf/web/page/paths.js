// Two paths between a pair of routers: the best one that the links allow, and the one that the routers' tables give.
// A hop has `from`, `to`, the `wait` before it, its `delay`, and the time of its `arrival`.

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

/** Returns the hops of the path that arrives first, or null. As in PLS, the path may wait for a link. */
function bestPath(network, source, goal, time) {
  const soonest = new Float64Array(network.routers.length).fill(Infinity), queue = new Heap();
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
    for (const link of here.to.outgoing) {
      const { to, contacts } = link;
      for (let i = 0; i < contacts.length && contacts[i] < soonest[to.index] && ready < soonest[to.index]; i += 3) {
        const departure = Math.max(ready, contacts[i]);
        if (departure >= contacts[i + 1]) continue;
        const delay = network.lightTime(link, departure) ?? contacts[i + 2], arrival = departure + delay;
        if (arrival >= soonest[to.index]) continue;
        soonest[to.index] = arrival;
        queue.push({ from: here.to, to, wait: departure - ready, delay, arrival, before: here });
      }
    }
  }
  return null;
}

/**
 * Follows a packet. `nextHop` gives a router's next hop at a time. The result has the `hops` that work, and a
 * `problem` if they end before the goal. With `isInstant`, every link is judged at `time`, as `lab explain` does.
 */
function forwardedPath(network, source, goal, time, nextHop, isInstant) {
  const hops = [], seen = new Set();
  for (let from = source, arrival = time; from !== goal; from = hops.at(-1).to) {
    if (seen.has(from)) return { hops, problem: `it loops back to ${from.name}.` };
    seen.add(from);
    const departure = isInstant ? time : arrival, to = nextHop(from, departure);
    if (isDead(from, departure)) return { hops, problem: `${from.name} is not running.` };
    if (!to) return { hops, problem: `${from.name} has no route.` };
    const link = from.outgoing.find((each) => each.to === to), delay = link ? network.delay(link, departure) : null;
    if (delay === null) return { hops, problem: `${from.name} forwards to ${to.name}, but that link is down.` };
    hops.push({ from, to, wait: 0, delay, arrival: (arrival += delay) });
  }
  return { hops };
}
