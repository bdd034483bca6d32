/* The channel's links in C, which _compiled.c includes.
 *
 * They follow links.py and scenario/transmitter.py step by step, and those files explain the model. The geometry and
 * the limits stay in Python, which is asked again only when the values that it gave have expired.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <math.h>
#include <netinet/in.h>
#include <stdbool.h>

/* The layout of a frame, as in frames.py. */
enum { ETHERNET = 10, IPV6 = 24, NEXT_HEADER = 30, PAYLOAD = 64, MAX_FRAME_BYTES = 66000 };
enum { ETHERTYPE = 22, IPV4_PROTOCOL = 33, ETHERTYPE_IPV4 = 0x0800, ETHERTYPE_IPV6 = 0x86DD };
enum { PROBE_MAGIC = 72, PROBE_FLOW = 80, PROBE_NUMBER = 84, PROBE_SIZE = 88, PROBE_TIME = 90, PROBE_END = 100 };
enum { OSPF = 89, HISTORY = 32 };
static const char MAGIC[] = "\x8fprobe\x00\xd1";

typedef struct Frame {
    struct Frame *next;
    double entered;
    int length, size;
    bool is_probe;
    unsigned char data[];
} Frame;

typedef struct {
    Frame *first, *last;
    long long bytes;
} Queue;

typedef struct Direction {
    struct Direction *next_of_port;
    int out_port, carries_multicast, is_limited;
    unsigned char mac[6];
    double start, end, delay, slope, deadline;
    double rate_bps, error_rate, limits_until;
    long long room[2]; /* Like `queues`, this is indexed by whether a frame is a routing frame. */
    Queue queues[2];
    double free_at, offered_at, reached, busy_since, busy_s;
    struct { double came, sent; } history[HISTORY];
    unsigned long long history_count;
    bool has_timer;
    long long bytes_sent, dropped_queue_full, dropped_error, dropped_link_down;
    long long carried_frames, carried_bytes;
    long long cut_serial; /* The frames in flight up to this serial number are dropped. */
} Direction;

/* A frame's arrival, or, without a frame, the time at which a transmitter becomes free. */
typedef struct {
    double time;
    long long serial;
    Direction *direction;
    Frame *frame;
} Event;

typedef struct {
    PyObject_HEAD
    PyObject *piece_at, *limits_at, *random, *on_probe_drop;
    double loss;
    Direction *directions, **by_port;
    Py_ssize_t direction_count, port_count, event_count, event_capacity;
    Event *events;
    long long serial, frames, truncated;
    Py_ssize_t ring_position[2];
} Links;

/* Unless it says otherwise, a function that returns an int returns -1 if it has raised a Python exception. */

/* The heap of events. */

static bool is_earlier(const Event *a, const Event *b) {
    return a->time < b->time || (a->time == b->time && a->serial < b->serial);
}

static int push_event(Links *self, double time, Direction *direction, Frame *frame) {
    if (self->event_count == self->event_capacity) {
        Py_ssize_t capacity = 2 * self->event_capacity + 1024;
        Event *events = realloc(self->events, capacity * sizeof(Event));
        if (!events) {
            free(frame);
            PyErr_NoMemory();
            return -1;
        }
        self->events = events;
        self->event_capacity = capacity;
    }
    Event event = {time, ++self->serial, direction, frame};
    Py_ssize_t at = self->event_count++;
    for (; at && is_earlier(&event, &self->events[(at - 1) / 2]); at = (at - 1) / 2)
        self->events[at] = self->events[(at - 1) / 2];
    self->events[at] = event;
    return 0;
}

static Event pop_event(Links *self) {
    Event *events = self->events, first = events[0], last = events[--self->event_count];
    Py_ssize_t at = 0;
    for (Py_ssize_t child; (child = 2 * at + 1) < self->event_count; at = child) {
        child += child + 1 < self->event_count && is_earlier(&events[child + 1], &events[child]);
        if (!is_earlier(&events[child], &last)) break;
        events[at] = events[child];
    }
    events[at] = last;
    return first;
}

static double next_due(const Links *self) { return self->event_count ? self->events[0].time : INFINITY; }

/* Frames and probes. */

static int ethertype(const unsigned char *data) { return data[ETHERTYPE] << 8 | data[ETHERTYPE + 1]; }

static bool is_udp(const unsigned char *data) {
    return (ethertype(data) == ETHERTYPE_IPV6 && data[NEXT_HEADER] == IPPROTO_UDP) ||
           (ethertype(data) == ETHERTYPE_IPV4 && data[IPV4_PROTOCOL] == IPPROTO_UDP);
}

static bool is_routing(const unsigned char *data, int length) {
    if (length <= PAYLOAD || ethertype(data) != ETHERTYPE_IPV6) return false;
    int protocol = data[NEXT_HEADER], first = data[PAYLOAD];
    return protocol == OSPF || (protocol == IPPROTO_FRAGMENT && first == OSPF) ||
           (protocol == IPPROTO_ICMPV6 && first >= 133 && first <= 137);
}

static Frame *new_frame(const unsigned char *data, int length) {
    Frame *frame = malloc(sizeof(Frame) + length);
    if (!frame) return (Frame *)PyErr_NoMemory();
    memcpy(frame->data, data, length);
    frame->next = NULL;
    frame->length = length;
    frame->size = length - IPV6;
    frame->is_probe = length >= PROBE_END && is_udp(data) && !memcmp(data + PROBE_MAGIC, MAGIC, 8);
    if (frame->is_probe) {
        uint16_t size;
        memcpy(&size, data + PROBE_SIZE, sizeof size);
        frame->size = size;
    }
    return frame;
}

static double probe_time(const Frame *frame) {
    double time;
    memcpy(&time, frame->data + PROBE_TIME, sizeof time);
    return time;
}

static void set_probe_time(Frame *frame, double time) {
    unsigned char *field = frame->data + PROBE_TIME;
    unsigned sum = 0;
    memcpy(field, &time, sizeof time);
    for (int at = 0; at < 8; at += 2) sum += field[at] << 8 | field[at + 1];
    unsigned complement = (0xFFFF - sum % 0xFFFF) % 0xFFFF;
    field[8] = complement >> 8;
    field[9] = complement & 0xFF;
}

/* Calls to Python. */

static int discard_result(PyObject *result) {
    Py_XDECREF(result);
    return result ? 0 : -1;
}

/* Free a frame that a full queue or an error has dropped. */
static int drop(Links *self, Frame *frame, bool by_error) {
    int status = 0;
    if (frame->is_probe) {
        uint32_t flow, number;
        memcpy(&flow, frame->data + PROBE_FLOW, sizeof flow);
        memcpy(&number, frame->data + PROBE_NUMBER, sizeof number);
        status = discard_result(
            PyObject_CallFunction(self->on_probe_drop, "IIO", flow, number, by_error ? Py_True : Py_False));
    }
    free(frame);
    return status;
}

/* Return 1 with this probability, and otherwise 0. */
static int happens(Links *self, double probability) {
    if (!probability) return 0;
    PyObject *result = PyObject_CallNoArgs(self->random);
    if (!result) return -1;
    double value = PyFloat_AsDouble(result);
    Py_DECREF(result);
    return PyErr_Occurred() ? -1 : value < probability;
}

/* Return 1 and set `light_s` if a frame that leaves at `time` arrives, and otherwise return 0. */
static int light_time(Links *self, Direction *d, double time, double *light_s) {
    if (!(d->start <= time && time < d->end)) {
        PyObject *piece = PyObject_CallFunction(self->piece_at, "nd", d - self->directions, time);
        int ok = piece && PyArg_ParseTuple(piece, "ddddd", &d->start, &d->end, &d->delay, &d->slope, &d->deadline);
        Py_XDECREF(piece);
        if (!ok) return -1;
    }
    *light_s = d->delay + d->slope * (time - d->start);
    return time + *light_s < d->deadline;
}

static int update_limits(Links *self, Direction *d, double time) {
    if (time < d->limits_until) return 0;
    PyObject *limits = PyObject_CallFunction(self->limits_at, "nd", d - self->directions, time);
    int ok = limits && PyArg_ParseTuple(limits, "dLLdd", &d->rate_bps, &d->room[0], &d->room[1], &d->error_rate,
                                        &d->limits_until);
    Py_XDECREF(limits);
    return ok ? 0 : -1;
}

/* The links. A function that is given a `Frame` owns it. */

static bool is_waiting(const Direction *d) { return d->queues[0].first || d->queues[1].first; }

static Frame *dequeue(Direction *d) {
    Queue *queue = &d->queues[d->queues[1].first != NULL];
    Frame *frame = queue->first;
    queue->first = frame->next;
    queue->bytes -= frame->size;
    return frame;
}

static void drop_waiting(Direction *d) {
    for (; is_waiting(d); d->dropped_link_down++) free(dequeue(d));
}

static int propagate(Links *self, Direction *d, Frame *frame, double arrival, double delay_s) {
    int is_lost = happens(self, self->loss);
    if (is_lost) {
        free(frame);
        return is_lost < 0 ? -1 : 0;
    }
    if (frame->is_probe) set_probe_time(frame, probe_time(frame) + delay_s);
    self->frames++;
    d->carried_frames++;
    d->carried_bytes += frame->size;
    return push_event(self, arrival, d, frame);
}

/* Return the modeled time that a frame takes to wait and to be sent, and add it to the history. */
static double modeled_stay(Direction *d, const Frame *frame, double time, double duration_s) {
    double came = frame->is_probe ? fmin(probe_time(frame), frame->entered) : frame->entered;
    double wait_s = time - frame->entered;
    if (came < d->busy_since) {
        wait_s = 0;
        for (unsigned at = 0; at < HISTORY && at < d->history_count; at++)
            if (d->history[at].came <= came) wait_s = fmax(wait_s, d->history[at].sent - came);
    }
    unsigned at = d->history_count++ % HISTORY;
    d->history[at].came = came;
    d->history[at].sent = came + wait_s + duration_s;
    return wait_s + duration_s;
}

static int send_next(Links *self, Direction *d, double time) {
    double starts = fmax(time, d->offered_at), light_s;
    d->reached = time;
    if (update_limits(self, d, starts) < 0) return -1;
    int is_up = d->rate_bps ? light_time(self, d, starts, &light_s) : 0;
    if (is_up <= 0) {
        drop_waiting(d);
        return is_up;
    }
    Frame *frame = dequeue(d);
    double duration_s = frame->size * 8 / d->rate_bps;
    if (time > d->free_at) d->busy_since = time;
    d->free_at = time + duration_s;
    double stay_s = modeled_stay(d, frame, time, duration_s);
    d->bytes_sent += frame->size;
    d->busy_s += duration_s;
    int is_corrupted = happens(self, d->error_rate);
    if (is_corrupted > 0) {
        d->dropped_error++;
        return drop(self, frame, true);
    }
    double leaves = fmax(d->free_at, d->offered_at);
    int arrives = is_corrupted < 0 ? -1 : light_time(self, d, leaves, &light_s);
    if (arrives <= 0) {
        d->dropped_link_down++;
        free(frame);
        return arrives;
    }
    return propagate(self, d, frame, leaves + light_s, stay_s + light_s);
}

static int send_waiting(Links *self, Direction *d, double until) {
    while (d->free_at <= until && is_waiting(d))
        if (send_next(self, d, d->free_at) < 0) return -1;
    return 0;
}

static int set_timer(Links *self, Direction *d) {
    if (d->has_timer || !is_waiting(d)) return 0;
    d->has_timer = true;
    return push_event(self, d->free_at, d, NULL);
}

static int enqueue(Links *self, Direction *d, double now, Frame *frame) {
    double entered = frame->entered = frame->is_probe ? fmin(now, fmax(probe_time(frame), d->reached)) : now;
    if (send_waiting(self, d, entered) < 0 || update_limits(self, d, now) < 0) {
        free(frame);
        return -1;
    }
    d->offered_at = now;
    d->reached = entered;
    bool routing = is_routing(frame->data, frame->length);
    Queue *queue = &d->queues[routing];
    if (!d->rate_bps || (queue->bytes && queue->bytes + frame->size > d->room[routing] && d->rate_bps < INFINITY)) {
        d->dropped_queue_full++;
        if (drop(self, frame, false) < 0) return -1;
    } else {
        *(queue->first ? &queue->last->next : &queue->first) = frame;
        queue->last = frame;
        queue->bytes += frame->size;
        if (d->free_at <= entered && send_next(self, d, entered) < 0) return -1;
    }
    return set_timer(self, d);
}

static int offer(Links *self, double now, int port, const unsigned char *data, int length) {
    if (port < 0 || port >= self->port_count || length < IPV6) return 0;
    bool is_multicast = data[ETHERNET] & 1;
    for (Direction *d = self->by_port[port]; d; d = d->next_of_port) {
        if (is_multicast ? !d->carries_multicast : memcmp(d->mac, data + ETHERNET, 6) != 0) continue;
        double light_s;
        int is_up = light_time(self, d, now, &light_s);
        if (is_up < 0) return -1;
        if (is_up) {
            Frame *frame = new_frame(data, length);
            if (!frame) return -1;
            if ((d->is_limited ? enqueue(self, d, now, frame) : propagate(self, d, frame, now + light_s, light_s)) < 0)
                return -1;
        }
        if (!is_multicast) break;
    }
    return 0;
}

/* Return 1 and set `event` if a frame has arrived by `now`, and otherwise return 0. */
static int take_arrival(Links *self, double now, Event *event) {
    while (self->event_count && next_due(self) <= now) {
        *event = pop_event(self);
        if (event->frame) {
            if (event->serial > event->direction->cut_serial) return 1;
            free(event->frame);
            continue;
        }
        event->direction->has_timer = false;
        if (send_waiting(self, event->direction, now) < 0 || set_timer(self, event->direction) < 0) return -1;
    }
    return 0;
}
