/* The channel's inner loop in C, and its Python type. The extension is optional. */

#include "_links.h"

#include <errno.h>
#include <linux/if_packet.h>
#include <poll.h>
#include <structmember.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 64 };
static const double POLL_S = 0.005; /* A loop that is never idle looks for the supervisor's message this often. */

/* The sockets. Frames are read from rings that are shared with the kernel, and written in batches. */

typedef struct {
    int socket;
    Py_buffer memory;
    PyObject *tap;
} Ring;

static double monotonic(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

/* Offer a batch of a ring's frames to the links, and return their number. */
static int receive(Links *self, Ring *ring, Py_ssize_t *position, Py_ssize_t slot_bytes, double now) {
    static unsigned char large[MAX_FRAME_BYTES];
    int count = 0;
    for (; count < 4 * BATCH; count++) {
        unsigned char *slot = (unsigned char *)ring->memory.buf + *position;
        struct tpacket2_hdr *header = (struct tpacket2_hdr *)slot;
        uint32_t status = __atomic_load_n(&header->tp_status, __ATOMIC_ACQUIRE);
        if (!(status & TP_STATUS_USER)) break;
        Py_ssize_t next = (*position + slot_bytes) % ring->memory.len;
        __builtin_prefetch((unsigned char *)ring->memory.buf + next);
        int port = ((struct sockaddr_ll *)(slot + TPACKET_ALIGN(sizeof *header)))->sll_ifindex;
        unsigned char *data = slot + header->tp_mac - ETHERNET;
        ssize_t length = header->tp_snaplen + ETHERNET;
        /* A frame that is too large for a slot waits on the socket, if there was room for it. */
        if (status & TP_STATUS_COPY)
            length = recv(ring->socket, data = large, sizeof large, MSG_DONTWAIT);
        if (length != (ssize_t)header->tp_len + ETHERNET)
            self->truncated++;
        else if ((ring->tap != Py_None && discard_result(PyObject_CallFunction(ring->tap, "dy#", now, data, length))) ||
                 offer(self, now, port, data, length) < 0)
            return -1;
        __atomic_store_n(&header->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        *position = next;
    }
    return count;
}

/* Send a batch of the frames that have arrived, and return their number. */
static int deliver(Links *self, int socket, double now) {
    struct mmsghdr messages[BATCH];
    struct sockaddr_ll addresses[BATCH];
    struct iovec parts[BATCH];
    Frame *frames[BATCH];
    Event event;
    int count = 0, status = 0;
    for (; count < BATCH && (status = take_arrival(self, now, &event)) > 0; count++) {
        frames[count] = event.frame;
        parts[count] = (struct iovec){event.frame->data, event.frame->length};
        addresses[count] = (struct sockaddr_ll){
            .sll_family = AF_PACKET,
            .sll_protocol = htons(ethertype(event.frame->data)),
            .sll_ifindex = event.direction->out_port};
        messages[count].msg_hdr = (struct msghdr){
            .msg_name = &addresses[count], .msg_namelen = sizeof *addresses, .msg_iov = &parts[count], .msg_iovlen = 1};
    }
    for (int at = 0; at < count;) {
        int sent = sendmmsg(socket, messages + at, count - at, MSG_DONTWAIT);
        at += sent > 0 ? sent : 1; /* A frame is refused if the receiving router's interface has been set down. */
    }
    for (int at = 0; at < count; at++) free(frames[at]);
    return status < 0 ? -1 : count;
}

static PyObject *Links_run(Links *self, PyObject *args) {
    Ring rings[2];
    Py_ssize_t slot_bytes;
    int sender, supervisor;
    double origin, instant, speed, until, worst_lag = 0, polled_at = -INFINITY;
    if (!PyArg_ParseTuple(args, "(iw*O)(iw*O)nii(ddd)d", &rings[0].socket, &rings[0].memory, &rings[0].tap,
                          &rings[1].socket, &rings[1].memory, &rings[1].tap, &slot_bytes, &sender, &supervisor,
                          &origin, &instant, &speed, &until))
        return NULL;
    struct pollfd waits[] = {{supervisor, POLLIN, 0}, {rings[0].socket, POLLIN, 0}, {rings[1].socket, POLLIN, 0}};
    for (double time = -INFINITY; !waits[0].revents && time < until;) {
        time = fmin(monotonic(), until);
        double now = instant + (time - origin) * speed;
        int routing, data, sent;
        if ((routing = receive(self, &rings[0], &self->ring_position[0], slot_bytes, now)) < 0 ||
            (data = receive(self, &rings[1], &self->ring_position[1], slot_bytes, now)) < 0)
            break;
        worst_lag = fmax(worst_lag, now - next_due(self));
        /* Send all that is due before reading more. An overload then fills the ring, where it is counted. */
        while ((sent = deliver(self, sender, now)) == BATCH) continue;
        if (sent < 0) break;
        bool is_idle = !(routing || data || sent);
        if (!is_idle && time < polled_at + POLL_S) continue;
        double wait_s = is_idle ? fmin(fmin(until - time, (next_due(self) - now) / speed), 3600) : 0;
        struct timespec timeout = {(time_t)wait_s, (long)(fmod(wait_s, 1) * 1e9)};
        polled_at = time;
        if (ppoll(waits, 3, &timeout, NULL) < 0 && errno != EINTR) PyErr_SetFromErrno(PyExc_OSError);
        if (PyErr_Occurred() || PyErr_CheckSignals() < 0) break;
    }
    PyBuffer_Release(&rings[0].memory);
    PyBuffer_Release(&rings[1].memory);
    return PyErr_Occurred() ? NULL : Py_BuildValue("Nd", PyBool_FromLong(waits[0].revents), worst_lag / speed);
}

/* The Python type. _compiled.pyi describes it. */

static PyObject *Links_offer(Links *self, PyObject *args) {
    double now;
    int port;
    const unsigned char *data;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "diy#", &now, &port, &data, &length) || offer(self, now, port, data, length) < 0)
        return NULL;
    Py_RETURN_NONE;
}

static PyObject *Links_take_due(Links *self, PyObject *args) {
    double now;
    Event event;
    PyObject *arrived = PyArg_ParseTuple(args, "d", &now) ? PyList_New(0) : NULL;
    for (int status; arrived && (status = take_arrival(self, now, &event));) {
        PyObject *item = NULL;
        if (status > 0) {
            Frame *frame = event.frame;
            item = Py_BuildValue("diy#", event.time, event.direction->out_port, frame->data, (Py_ssize_t)frame->length);
            free(frame);
        }
        if (!item || PyList_Append(arrived, item) < 0) Py_CLEAR(arrived);
        Py_XDECREF(item);
    }
    return arrived;
}

static PyObject *Links_next_due(Links *self, PyObject *Py_UNUSED(args)) { return PyFloat_FromDouble(next_due(self)); }

static PyObject *Links_stats(Links *self, PyObject *Py_UNUSED(args)) {
    PyObject *rows = PyList_New(self->direction_count);
    for (Py_ssize_t at = 0; rows && at < self->direction_count; at++) {
        Direction *d = &self->directions[at];
        PyObject *row = Py_BuildValue("LdLLL", d->bytes_sent, d->busy_s, d->dropped_queue_full, d->dropped_error,
                                      d->dropped_link_down);
        if (!row || PyList_SetItem(rows, at, row) < 0) Py_CLEAR(rows);
    }
    return rows;
}

static Direction *direction_at(Links *self, PyObject *index) {
    Py_ssize_t at = PyLong_AsSsize_t(index);
    if (0 <= at && at < self->direction_count) return &self->directions[at];
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_IndexError, "there is no such direction");
    return NULL;
}

static PyObject *Links_carried(Links *self, PyObject *index) {
    Direction *d = direction_at(self, index);
    return d ? Py_BuildValue("LL", d->carried_frames, d->carried_bytes) : NULL;
}

static PyObject *Links_drop_in_flight(Links *self, PyObject *index) {
    Direction *d = direction_at(self, index);
    if (!d) return NULL;
    d->cut_serial = self->serial;
    Py_RETURN_NONE;
}

static PyObject *Links_forget_geometry(Links *self, PyObject *Py_UNUSED(args)) {
    for (Py_ssize_t at = 0; at < self->direction_count; at++) self->directions[at].end = -INFINITY;
    Py_RETURN_NONE;
}

static void Links_dealloc(Links *self) {
    while (self->event_count) free(pop_event(self).frame);
    for (Py_ssize_t at = 0; at < self->direction_count; at++) drop_waiting(&self->directions[at]);
    free(self->events);
    free(self->directions);
    free(self->by_port);
    Py_XDECREF(self->piece_at);
    Py_XDECREF(self->limits_at);
    Py_XDECREF(self->random);
    Py_XDECREF(self->on_probe_drop);
    Py_TYPE(self)->tp_free(self);
}

static int add_directions(Links *self, PyObject *rows) {
    self->directions = calloc(PyList_GET_SIZE(rows) + 1, sizeof(Direction));
    self->by_port = calloc(self->port_count + 1, sizeof(Direction *));
    if (!self->directions || !self->by_port) return PyErr_NoMemory(), -1;
    self->direction_count = PyList_GET_SIZE(rows);
    for (Py_ssize_t at = self->direction_count - 1; at >= 0; at--) {
        Direction *d = &self->directions[at];
        int port;
        const char *mac;
        Py_ssize_t length;
        if (!PyArg_ParseTuple(PyList_GET_ITEM(rows, at), "iiy#pp", &port, &d->out_port, &mac, &length,
                              &d->carries_multicast, &d->is_limited))
            return -1;
        if (port < 0 || port >= self->port_count || length != sizeof d->mac)
            return PyErr_SetString(PyExc_ValueError, "a direction needs a port below port_count, and a MAC"), -1;
        memcpy(d->mac, mac, sizeof d->mac);
        d->end = d->limits_until = d->free_at = d->offered_at = d->reached = -INFINITY;
        d->next_of_port = self->by_port[port];
        self->by_port[port] = d;
    }
    return 0;
}

static PyObject *Links_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *rows, *piece_at, *limits_at, *random, *on_probe_drop;
    Py_ssize_t port_count;
    double loss;
    if (!PyArg_ParseTuple(args, "O!nOOdOO", &PyList_Type, &rows, &port_count, &piece_at, &limits_at, &loss, &random,
                          &on_probe_drop))
        return NULL;
    Links *self = (Links *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->port_count = port_count;
    self->loss = loss;
    self->piece_at = Py_NewRef(piece_at);
    self->limits_at = Py_NewRef(limits_at);
    self->random = Py_NewRef(random);
    self->on_probe_drop = Py_NewRef(on_probe_drop);
    if (add_directions(self, rows) < 0) Py_CLEAR(self);
    return (PyObject *)self;
}

static PyMethodDef methods[] = {
    {"offer", (PyCFunction)Links_offer, METH_VARARGS, NULL},
    {"take_due", (PyCFunction)Links_take_due, METH_VARARGS, NULL},
    {"next_due", (PyCFunction)Links_next_due, METH_NOARGS, NULL},
    {"stats", (PyCFunction)Links_stats, METH_NOARGS, NULL},
    {"carried", (PyCFunction)Links_carried, METH_O, NULL},
    {"drop_in_flight", (PyCFunction)Links_drop_in_flight, METH_O, NULL},
    {"forget_geometry", (PyCFunction)Links_forget_geometry, METH_NOARGS, NULL},
    {"run", (PyCFunction)Links_run, METH_VARARGS, NULL},
    {0},
};

static PyMemberDef members[] = {
    {"frames", T_LONGLONG, offsetof(Links, frames), READONLY, NULL},
    {"truncated", T_LONGLONG, offsetof(Links, truncated), READONLY, NULL},
    {0},
};

static PyTypeObject LinksType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "spaceospf.lab._compiled.Links",
    .tp_basicsize = sizeof(Links),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Links_new,
    .tp_dealloc = (destructor)Links_dealloc,
    .tp_methods = methods,
    .tp_members = members,
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "spaceospf.lab._compiled", .m_size = -1};

PyMODINIT_FUNC PyInit__compiled(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &LinksType) < 0) Py_CLEAR(module);
    return module;
}
