"""TLS on TCPCL (RFC 9174 4.4), between agents in memory and against a peer that the test drives byte by byte."""

import ssl
from contextlib import suppress

import pytest
from cryptography import x509
from msgspec.structs import replace

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.config import TlsConfig
from spaceospf.dtn.contact_plan import ALWAYS, ContactPlanState, Peer
from spaceospf.dtn.tls.load import load_credentials
from spaceospf.formats.toml import convert
from spaceospf.model.contact import Contact
from spaceospf.model.errors import InputError
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.node.config import RouterConfig
from tests.dtn.cla.test_tcpcl import BUNDLE, HEADER, ack, init, segment
from tests.dtn.net import Net, noise, peer
from tests.dtn.pki import BUNDLE_SECURITY, CLIENT_AUTH, SERVER_AUTH, TLS_HEADER, Identity

CONTACT_FAILURE, VERSION_MISMATCH = b"\x05\x00\x04", b"\x05\x00\x02"
V3_HEADER = b"dtn!\x03\x05\x00\x00\x07ipn:7.0"


@pytest.fixture
def ca(tmp_path):
    return Identity(tmp_path)


def configure(number, identity, trusted=None, required=True, **keys):
    config = convert("test", {"dtn": {"node": number, **keys}}, RouterConfig)
    table = TlsConfig(**identity.table(trusted, required=required))
    tls = load_credentials(table, str(number), identity.folder / "router.toml")
    return replace(config, dtn=replace(config.dtn, tls=tls))


def add(net, number, *arguments, **keys):
    net.configs[number] = configure(number, *arguments, **keys)
    net.boot(number)
    return net


def refusals(net, number):
    counters = net.nodes[number].log.counters
    return {name.removeprefix("tls_refused_") for name in +counters if name.startswith("tls_refused_")}


class Caller:
    """A peer that connects to node 1. After `secure`, `send` takes and returns plaintext."""

    def __init__(self, net, opening=TLS_HEADER, host="fd00::99"):
        self.net, self.tls = net, None
        self.stream = net.call(1, lambda agent: agent.accept_stream(ClaAddress(host, 50000)))
        self.greeting = self.raw(opening)

    @property
    def is_open(self):
        return self.stream in self.net.nodes[1].dtn.tcpcl._sessions

    def raw(self, data, wait=0.01):
        self.net.call(1, lambda agent: data and agent.receive_stream(self.stream, data))
        self.net.run_to(self.net.now - self.net.start + wait)
        return self.net.written.pop((1, self.stream), b"")

    def secure(self, context):
        self.input, self.output = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.input, self.output)
        for _ in range(2):
            with suppress(ssl.SSLWantReadError):
                self.tls.do_handshake()
            self.input.write(self.raw(self.output.read()))
        return self

    def send(self, data=b"", wait=0.01):
        self.tls.write(data)
        self.input.write(self.raw(self.output.read(), wait))
        answer = b""
        with suppress(ssl.SSLWantReadError):
            while piece := self.tls.read():
                answer += piece
        return answer


def test_bundles_cross_a_session_in_both_directions_and_nothing_but_the_headers_is_in_the_clear(ca):
    net = add(Net(), 1, ca.issue("ipn:1.0"), peer=[peer(2, "tcp")])
    add(net, 2, ca.issue("ipn:2.0"), peer=[{"node": 1}])
    there, back, payload = net.listen(2, "ipn:2.1"), net.listen(1, "ipn:1.1"), noise(900_000)
    net.send(1, "ipn:2.1", payload)
    net.send(2, "ipn:1.1", b"a secret answer")
    net.run_to(5)
    assert (there, back) == ([payload], [b"a secret answer"])
    assert [net.counter(number, "tls_sessions") for number in (1, 2)] == [1, 1]
    for stream in net.written.values():
        assert stream.startswith(TLS_HEADER + b"\x16\x03")
        assert not any(clear in stream for clear in (payload[:16], b"secret answer", b"ipn:"))


@pytest.mark.parametrize("caller", [1, 2])
@pytest.mark.parametrize(
    ("fault", "found", "told", "words"),
    [
        ("ca", "unknown_ca", "by_peer_unknown_ca", "unknown CA"),
        ("expired", "expired", "by_peer_expired", "expired"),
        ("early", "not_yet_valid", "by_peer_certificate", "not yet"),
        ("plain", "no_tls", "by_peer_no_tls", "TLS"),
    ],
)
def test_a_bad_peer_is_refused_in_either_role_and_both_ends_log_why(ca, caller, fault, found, told, words):
    net = add(Net(), 1, ca.issue("ipn:1.0"), peer=[peer(2, "tcp")])
    if fault == "plain":
        net.add(2, peer=[peer(1, "tcp")])
    else:
        issuer = Identity(ca.folder) if fault == "ca" else ca
        days = {"expired": (-9, -1), "early": (1, 9)}.get(fault, (-1, 9))
        add(net, 2, issuer.issue("ipn:2.0", days=days), ca, peer=[peer(1, "tcp")])
    inbox = net.listen(3 - caller, f"ipn:{3 - caller}.1")
    net.send(caller, f"ipn:{3 - caller}.1")
    net.run_to(20)
    assert (refusals(net, 1), refusals(net, 2)) == ({found}, {told})
    for number in (1, 2):
        assert any(line.startswith(f"{number}: no session with") and words in line for line in net.log)
    assert inbox == [] and len(net.show(caller)) == 1
    assert net.counter(1, "tcpcl_sessions") == 0 and net.counter(1, f"tls_refused_{found}") <= 6


def test_the_caller_refuses_a_valid_certificate_of_another_node_than_it_called(ca):
    net = add(Net(), 1, ca.issue("ipn:1.0"), peer=[peer(2, "tcp") | {"node": "dtn://gale/"}])
    add(net, 2, ca.issue("ipn:2.0"))
    net.send(1, "dtn://gale/inbox")
    net.run_to(5)
    assert (refusals(net, 1), refusals(net, 2)) == ({"node_id"}, {"by_peer_node_id"})
    assert "wrong node ID: we called dtn://gale/, but its certificate is for ipn:2.0" in "".join(net.log)
    assert net.counter(2, "bundles_received") == 0


@pytest.mark.parametrize(
    ("names", "claim", "is_accepted"),
    [
        (["ipn:7.0"], b"ipn:7.0", True),
        (["dtn://gale/", "ipn:7.0"], b"dtn://gale/", True),
        (["ipn:0.7.0"], b"ipn:7.0", True),
        (["ipn:7.0", x509.DNSName("elsewhere.example")], b"ipn:7.0", True),
        (["ipn:8.0"], b"ipn:7.0", False),
        (["ipn:7.0"], b"", False),
        (["ipn:7.1"], b"ipn:7.0", False),
        (["dtn://gale/inbox"], b"dtn://gale/", False),
        (["dtn:none"], b"dtn:none", False),
        ([x509.UniformResourceIdentifier("ipn:7.0")], b"ipn:7.0", False),
    ],
)
def test_the_node_id_of_sess_init_must_be_a_node_id_of_the_certificate(ca, names, claim, is_accepted):
    net = add(Net(), 1, ca.issue("ipn:1.0"))
    answer = Caller(net).secure(ca.issue(*names).context()).send(init(claim) + segment(3, 0, BUNDLE))
    if is_accepted:
        assert answer.endswith(ack(3, 0, len(BUNDLE)))
    else:
        assert answer == CONTACT_FAILURE and refusals(net, 1) == {"node_id"}
        assert net.counter(1, "bundles_received") == 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (x509.UniformResourceIdentifier("ipn:7.0"), "a name of type URI does not count"),
        (x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.11"), b"\x0c\x07ipn:7.0"), "not an IA5String"),
        ("ipn:7.1", "another endpoint ID"),
        (x509.DNSName("relay.example"), "has no node ID;"),
    ],
)
def test_a_certificate_without_a_node_id_gets_the_name_to_add_at_either_end(ca, name, words):
    identity, net = ca.issue(name), add(Net(), 1, ca.issue("ipn:1.0"))
    assert Caller(net).secure(identity.context()).send(init()) == CONTACT_FAILURE
    with pytest.raises(InputError) as caught:
        add(Net(), 7, identity)
    for text in (net.log[-1], str(caught.value)):
        assert words in text and "subjectAltName=otherName:1.3.6.1.5.5.7.8.11;IA5STRING:ipn:7.0" in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"purposes": ()}, None),
        ({"purposes": (BUNDLE_SECURITY, CLIENT_AUTH)}, None),
        ({"purposes": (CLIENT_AUTH, SERVER_AUTH)}, "without id-kp-bundleSecurity"),
        ({"purposes": (BUNDLE_SECURITY,)}, "clientAuth"),
        ({"signs": False}, "digitalSignature"),
    ],
)
def test_the_key_purposes_follow_the_recommended_policy(ca, options, words):
    net = add(Net(), 1, ca.issue("ipn:1.0"))
    with suppress(ssl.SSLError):
        Caller(net).secure(ca.issue("ipn:7.0", **options).context()).send(init())
    assert net.counter(1, "tls_sessions") == (words is None)
    assert words is None or (refusals(net, 1) == {"certificate"} and words in net.log[-1])


def test_a_chain_through_an_intermediate_ca_is_accepted_and_one_through_a_node_is_not(ca):
    net = add(Net(), 1, Identity(ca.folder, ca).issue("ipn:1.0"))
    assert Caller(net).secure(Identity(ca.folder, ca).issue("ipn:7.0").context()).send(init())[0] == 7
    with pytest.raises(ssl.SSLError):
        Caller(net).secure(ca.issue("ipn:8.0").issue("ipn:7.0").context()).send(init())
    assert net.counter(1, "tls_sessions") == 1


@pytest.mark.parametrize("required", [True, False])
def test_a_peer_that_offers_tls_and_fails_it_is_refused_even_where_tls_is_optional(ca, required):
    net = add(Net(), 1, ca.issue("ipn:1.0"), required=required)
    old, anonymous = ca.issue("ipn:7.0").context(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    for context in (old, anonymous, Identity(ca.folder).issue("ipn:7.0").context(trusted=ca)):
        with pytest.raises(ssl.SSLError):
            Caller(net).secure(context).send(init())
    # One kind of refusal does not hide the next behind the log's rate limit.
    assert [line.rpartition(": ")[2] for line in net.log if "no session" in line] == [
        "it does not support TLS 1.3",
        "it sent no certificate",
        "its certificate is from an unknown CA",
    ]
    assert net.counter(1, "tcpcl_sessions") == 0


@pytest.mark.parametrize("required", [True, False])
@pytest.mark.parametrize("when", ["with the header", "after the header", "after the handshake"])
def test_messages_in_the_clear_are_never_taken_as_if_they_came_through_tls(ca, when, required):
    net, clear = add(Net(), 1, ca.issue("ipn:1.0"), required=required), init() + segment(3, 0, BUNDLE)
    caller = Caller(net, TLS_HEADER + clear * (when == "with the header"))
    if when == "after the handshake":
        caller.secure(ca.issue("ipn:7.0").context())
    caller.raw(clear * (when != "with the header"))
    assert not caller.is_open and refusals(net, 1) == {"handshake"}
    assert net.counter(1, "tcpcl_sessions") == net.counter(1, "bundles_received") == 0


def test_a_client_hello_may_arrive_with_the_header_or_a_byte_at_a_time(ca):
    net, context = add(Net(), 1, ca.issue("ipn:1.0")), ca.issue("ipn:7.0").context()
    for size in (1, 10_000):
        tls = context.wrap_bio(received := ssl.MemoryBIO(), sent := ssl.MemoryBIO())
        with pytest.raises(ssl.SSLWantReadError):
            tls.do_handshake()
        caller, data = Caller(net, b""), TLS_HEADER + sent.read()
        answer = b"".join(caller.raw(data[at : at + size], 0) for at in range(0, len(data), size))
        received.write(answer.removeprefix(TLS_HEADER))
        tls.do_handshake()
        assert tls.version() == "TLSv1.3"


def test_a_handshake_that_never_starts_is_ended_and_logged(ca):
    caller = Caller(add(Net(), 1, ca.issue("ipn:1.0")))
    assert caller.raw(b"", 11) == b"" and not caller.is_open
    assert "the TLS handshake did not finish" in caller.net.log[-1]


@pytest.mark.parametrize(("opening", "ending"), [(HEADER, CONTACT_FAILURE), (V3_HEADER, VERSION_MISMATCH)])
def test_a_caller_without_tls_gets_only_a_header_and_the_reason(ca, opening, ending):
    net = add(Net(), 1, ca.issue("ipn:1.0"))
    caller = Caller(net, opening + init() + segment(3, 0, BUNDLE))
    assert caller.greeting == TLS_HEADER + ending and not caller.is_open
    assert refusals(net, 1) == {"no_tls"} and net.counter(1, "bundles_received") == 0


@pytest.mark.parametrize("required", [True, False])
def test_an_answer_in_version_3_causes_a_fallback_only_where_tls_is_optional(ca, required):
    net = add(Net(), 1, ca.issue("ipn:1.0"), required=required, peer=[peer(2, "tcp")])
    net.add(2)
    net.send(1, "ipn:2.1")
    net.run_to(0.005)
    net.call(1, lambda agent: agent.receive_stream(1, V3_HEADER))
    net.run_to(10)
    later = {data[:5] for (number, stream), data in net.written.items() if number == 1 and stream > 1}
    assert later == {b"dtn!\x04" if required else b"dtn!\x03"}
    assert net.counter(2, "bundles_received") == (not required)


@pytest.mark.parametrize(
    ("keys", "is_sent"),
    [
        ({}, False),
        ({"required": False}, True),
        ({"listen": [{"protocol": "udp", "address": "[::]:4556"}]}, True),
    ],
)
def test_a_neighbor_that_floods_only_a_udp_listener_is_no_way_around_tls(ca, keys, is_sent):
    net = add(Net(), 1, ca.issue("ipn:1.0"), **keys)
    neighbor = Peer("2", "udp", ClaAddress("fd00::2", 4556), Schedule.of([(*ALWAYS[0], 0.0, Quality(1e6))]))
    links = {("1", "2"): (Contact("1", "2", *ALWAYS[0], 0.0, 1e6),)}
    net.nodes[1].dtn.plan._flooded = lambda: ContactPlanState(links, peers={"2": neighbor})
    net.send(1, "ipn:2.1")
    net.run_to(5)
    assert (len(net.datagrams), len(net.show(1))) == (is_sent, not is_sent)


def test_an_authenticated_node_is_believed_from_any_address_and_a_plain_one_is_not(ca):
    net = add(Net(), 1, ca.issue("ipn:1.0"), required=False, peer=[peer(7, "tcp")])
    net.send(1, "ipn:7.1", b"for seven")
    assert b"for seven" not in Caller(net, HEADER).raw(init(), 1)
    assert b"for seven" in Caller(net).secure(ca.issue("ipn:7.0").context()).send(init(), 1)


def test_a_plain_session_neither_outlives_nor_follows_an_authenticated_one_with_its_node_id(ca):
    net = add(Net(), 1, ca.issue("ipn:1.0"), required=False)
    earlier, stranger = Caller(net, HEADER + init()), Caller(net, HEADER + init(b"ipn:8.0"))
    true = Caller(net).secure(ca.issue("ipn:7.0").context())
    true.send(init())
    assert stranger.is_open and not earlier.is_open
    net.send(1, "ipn:7.1", b"for seven")
    assert b"for seven" in true.send(wait=1)
    net.call(1, lambda agent: agent.stream_closed(true.stream, "lost"))
    assert Caller(net, HEADER + init()).greeting == TLS_HEADER + CONTACT_FAILURE
    assert not Caller(net, V3_HEADER).is_open
    net.call(1, lambda _: net.nodes[1].reconfigure(net.now, net.configs[1]))
    assert Caller(net, HEADER + init()).is_open


def test_a_peer_that_has_authenticated_is_not_called_without_tls_later(ca):
    net = add(Net(), 1, ca.issue("ipn:1.0"), required=False, peer=[peer(2, "tcp")])
    add(net, 2, ca.issue("ipn:2.0"))
    net.send(1, "ipn:2.1")
    net.run_to(1)
    net.crash(2)
    net.add(2)
    net.send(1, "ipn:2.1")
    net.run_to(10)
    assert net.counter(2, "bundles_received") == 0 and refusals(net, 1) == {"no_tls"}


def test_callers_that_never_authenticate_do_not_keep_out_or_push_out_one_that_does(ca):
    net, context = add(Net(), 1, ca.issue("ipn:1.0")), ca.issue("ipn:7.0").context()
    first = Caller(net).secure(context)
    first.send(init())
    idle = [Caller(net, b"") for _ in range(300)]
    assert Caller(net).secure(context).send(init())[0] == 7
    assert first.is_open and sum(each.is_open for each in idle) == 254


def test_a_reload_keeps_sessions_unless_a_ca_is_no_longer_trusted(ca):
    net = add(Net(), 1, ca.issue("ipn:1.0"))
    caller = Caller(net).secure(ca.issue("ipn:7.0").context())
    caller.send(init())
    for trusted in (ca, Identity(ca.folder)):
        config = configure(1, ca.issue("ipn:1.0"), trusted)
        assert net.call(1, lambda _: net.nodes[1].reconfigure(net.now, config))  # noqa: B023
        assert caller.is_open == (trusted is ca)
    assert not net.nodes[1].reconfigure(net.now, configure(1, ca.issue("ipn:1.0"), required=False))
