"""The receiver on a real disk: any order, restarts and crashes, unsafe names, and absurd input."""

import errno
import itertools
import os
import random

import pytest
from spacepackets.cfdp import ChecksumType, FilestoreActionCode, FileStoreRequestTlv, LargeFileFlag

from spaceospf import InputError, Unavailable
from spaceospf.files import folder as folder_module
from spaceospf.files import inbox as inbox_module
from spaceospf.files.folder import Folder
from spaceospf.files.inbox import Inbox
from spaceospf.files.pdu import Encoder
from spaceospf.files.state import State, Transaction
from tests.files.pdus import UNIQUE, eof, file_data, metadata, transaction, tree

DATA = random.Random(0).randbytes(1000)


class Runs:
    """Runs a new inbox for each call, as if `file recv` were started again."""

    def __init__(self, folder):
        self.folder, self.saved, self.warnings, self.unfinished = folder, [], [], []

    def __call__(self, payloads, created=1.0, node="ipn:1.0", **options):
        with Inbox(
            self.folder, lambda each: self.saved.append(each.path), self.warnings.append, **options
        ) as inbox:
            for payload in payloads:
                inbox.add(node, created, payload)
            inbox.commit()
            self.unfinished = list(inbox.unfinished())
        return tree(self.folder)

    @property
    def partials(self):
        return list(self.folder.glob(".spaceospf-files/*.partial"))


@pytest.fixture
def receive(tmp_path):
    return Runs(tmp_path / "in")


def test_extents_match_a_set_of_bytes():
    rng = random.Random(0)
    for _ in range(300):
        record, present = Transaction(1, "", ""), set()
        for _ in range(12):
            wanted = range(start := rng.randrange(40), start + rng.randint(1, 8))
            new = [at for a, b in record.add_extent(wanted.start, wanted.stop) for at in range(a, b)]
            assert new == sorted(set(wanted) - present)
            present |= set(wanted)
            assert record.bounds == [at for at in range(50) if (at in present) != (at - 1 in present)]


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_repeated_and_overlapping_pdus_over_many_runs_give_each_file_once(receive, seed):
    rng = random.Random(seed)
    files = {"a": DATA, "empty": b"", "d/é/b": DATA[:333]}
    payloads = [
        pdu
        for number, (name, data) in enumerate(files.items())
        for segment in (100, 70)
        for pdu in transaction(name, data, UNIQUE + number, segment)
    ]
    rng.shuffle(payloads)
    for start in range(0, len(payloads), 7):
        assert (
            receive(payloads[start : start + 7], created=start).items()
            <= (files | {"d": None, "d/é": None}).items()
        )
    assert receive(payloads, created=999) == files | {"d": None, "d/é": None}
    assert (sorted(receive.saved), receive.warnings, receive.unfinished, receive.partials) == (
        sorted(files),
        [],
        [],
        [],
    )


class Crash(BaseException):
    pass


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_a_crash_after_any_step_loses_nothing_and_makes_no_second_copy(tmp_path, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(folder_module, "_LIBC", object())
    steps_left = 0

    def crashing(function):
        def step(*arguments, **options):
            nonlocal steps_left
            result = function(*arguments, **options)
            if (steps_left := steps_left - 1) == 0:
                raise Crash
            return result

        return step

    for owner, name in [
        (Folder, "write"),
        (Folder, "sync"),
        (Folder, "move"),
        (State, "commit"),
        (os, "link"),
    ]:
        monkeypatch.setattr(owner, name, crashing(getattr(owner, name)))
    payloads = transaction("d/a", DATA, segment=600) + transaction("d/a", b"second", UNIQUE + 1)
    for crash_at in itertools.count(1):
        receive, steps_left = Runs(tmp_path / str(crash_at)), crash_at
        try:
            receive(payloads)
        except Crash:
            # The user takes away what has appeared, and the daemon delivers the unconfirmed bundles again.
            taken = [data for data in tree(receive.folder).values() if data]
            for number, path in enumerate(receive.folder.glob("d/*")):
                path.unlink() if has_renameat2 else path.rename(tmp_path / f"{crash_at}-{number}")
            assert sorted(taken + [data for data in receive(payloads).values() if data]) == sorted(
                [DATA, b"second"]
            )
            assert (receive.unfinished, receive.partials) == ([], [])
        else:
            break
    assert crash_at > 8


def test_the_data_is_synced_before_the_record_and_the_move_before_its_record(receive, monkeypatch):
    receive([])
    steps, fsync, commit = [], os.fsync, State.commit
    monkeypatch.setattr(os, "fsync", lambda fd: (steps.append(os.readlink(f"/proc/self/fd/{fd}")), fsync(fd)))
    monkeypatch.setattr(State, "commit", lambda state: (steps.append("commit"), commit(state)))
    receive(transaction("a", DATA))
    state = ".spaceospf-files"
    assert [*map(os.path.basename, steps)] == ["in", "1.partial", state, "commit", "in", state, "commit"]


def test_a_full_disk_stops_the_receiver_and_a_later_run_goes_on(receive, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    payloads = transaction("a", DATA)
    receive(payloads[:4])
    with (
        monkeypatch.context() as patch,
        pytest.raises(Unavailable, match=r"No space left.*stay in the store"),
    ):
        patch.setattr(os, "pwrite", full)
        receive(payloads[4:])
    assert receive(payloads[4:]) == {"a": DATA}


@pytest.mark.parametrize("damage", ["in transit", "on disk", "deleted"])
def test_a_damaged_file_never_appears(receive, damage):
    *payloads, last = transaction("a", DATA)
    if damage == "in transit":
        payloads[1] = file_data(0, bytes(100))
    receive(payloads)
    if damage == "on disk":
        receive.partials[0].write_bytes(DATA[::-1])
    elif damage == "deleted":
        receive.partials[0].unlink()
    assert (receive([last]), receive.partials) == ({}, [])
    assert ("cut short or deleted" if damage == "deleted" else "its checksum is") in receive.warnings[0]


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("{outside}/x", "{inside}/x"),
        ("../outside/x", "__/outside/x"),
        ("a/../../x", "a/__/__/x"),
        ("..", "__"),
        ("/", "unnamed"),
        ("a//./b/", "a/b"),
        ("..\\outside\\x", ".._outside_x"),
        ("a\0b\n\x1b[2J\x85\u202e", "a_b__[2J__"),
        (".spaceospf-files/state.sqlite", "_spaceospf-files/state.sqlite"),
        ("./.SPACEOSPF-files./1.partial", "_SPACEOSPF-files./1.partial"),
        ("link/x", "link~1/x"),
        ("link", "link~1"),
        ("dangling", "dangling~1"),
        ("kept.txt", "kept~1.txt"),
        ("kept.txt/x", "kept~1.txt/x"),
        ("n" * 255, "n" * 253 + "~1"),
        (None, f"cfdp-1-{UNIQUE}"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_name_never_leads_outside_or_overwrites(receive, tmp_path, name, path):
    (outside := tmp_path / "outside").mkdir()
    receive.folder.mkdir()
    (receive.folder / "link").symlink_to(outside)
    (receive.folder / "dangling").symlink_to(outside / "new")
    for kept in ("kept.txt", "n" * 255):
        (receive.folder / kept).write_bytes(b"kept")
    with Inbox(
        receive.folder, lambda each: receive.saved.append(each.path), receive.warnings.append
    ) as inbox:
        inbox.add("ipn:1.0", 1.0, b"".join(transaction(name and name.format(outside=outside), DATA)))
        inbox.commit()
    assert receive.saved == [path := path.format(inside=str(outside)[1:])]
    assert (receive.folder / path).read_bytes() == DATA
    assert f'saved as "{path}"' in receive.warnings[0]
    assert (sorted(os.listdir(tmp_path)), os.listdir(outside)) == (["in", "outside"], [])
    assert (
        (receive.folder / "kept.txt").read_bytes() == (receive.folder / ("n" * 255)).read_bytes() == b"kept"
    )


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_a_file_that_takes_the_name_at_the_last_moment_is_not_overwritten(
    receive, monkeypatch, has_renameat2
):
    if not has_renameat2:
        monkeypatch.setattr(folder_module, "_LIBC", object())
    move = Folder.move
    monkeypatch.setattr(Folder, "move", lambda *a: ((receive.folder / "a").write_bytes(b"mine"), move(*a)))
    assert receive(transaction("a", DATA)) == {"a": b"mine", "a~1": DATA}


def test_a_name_that_the_file_system_refuses_is_replaced(receive, monkeypatch):
    def mkdir(name, *arguments, real=os.mkdir, **options):
        if name == "a:b":
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        real(name, *arguments, **options)

    monkeypatch.setattr(os, "mkdir", mkdir)
    assert receive(transaction("a:b/c", DATA)) == {f"cfdp-1-{UNIQUE}": DATA}


def test_files_of_one_name_are_numbered(receive):
    found = receive([b"".join(transaction("a.txt", b"%d" % n, UNIQUE + n)) for n in range(40)])
    assert found == {f"a~{n}.txt" if n else "a.txt": b"%d" % n for n in range(40)}


def test_only_the_request_to_create_a_directory_is_carried_out(receive):
    receive(transaction("kept", DATA) + transaction("folder/x", b"", UNIQUE + 1))
    requests = [
        FileStoreRequestTlv(action, name, "other")
        for action in FilestoreActionCode
        for name in ("kept", "../new")
    ]
    found = receive(transaction(None, b"", UNIQUE + 2, options=requests))
    assert found == {
        "kept": DATA,
        "folder": None,
        "folder/x": b"",
        "kept~1": None,
        "__": None,
        "__/new": None,
    }
    assert "ignored its filestore requests" in receive.warnings[0]
    assert os.listdir(receive.folder.parent) == ["in"]


def test_bad_pdus_and_absurd_offsets_are_reported_and_do_not_stop_the_rest(receive):
    first, *rest = transaction("a", DATA)
    bad = [
        b"junk",
        bytes.fromhex("24 0001 00 010102 08") + first,
        file_data(2**64 - 1, b"xx", file_flag=LargeFileFlag.LARGE),
        metadata("other", 5),
        metadata("huge", 2**63, UNIQUE + 1, file_flag=LargeFileFlag.LARGE),
        metadata("odd", 0, UNIQUE + 2, checksum_type=ChecksumType.CRC_32_PROXIMITY_1) + eof(b"", UNIQUE + 2),
    ]
    assert receive([*bad, file_data(5000, b"stray"), *rest]) == {"a": DATA}
    reasons = ["version", "directive code", "cannot have more than", "contradicts", "the limit is", "type 1"]
    assert [reason in warning for reason, warning in zip(reasons, receive.warnings, strict=True)] == [
        True
    ] * 6
    assert (receive.unfinished, receive.partials) == ([], [])


def test_a_bundle_full_of_bad_pdus_gives_few_warnings(receive):
    receive([bytes.fromhex("24 0001 00 010102 08") * 1000])
    assert (len(receive.warnings), receive.warnings[-1]) == (11, "ignored 990 more PDUs in the same bundle")


def test_the_node_with_the_most_incomplete_transfers_loses_its_oldest(receive, monkeypatch):
    monkeypatch.setattr(inbox_module, "MAX_INCOMPLETE", 5)
    monkeypatch.setattr(inbox_module, "_MAX_LOADED", 7)
    *payloads, last = transaction("a", DATA)
    receive(payloads)
    receive([b"".join(file_data(0, b"x", UNIQUE + n) for n in range(30))], node="ipn:9.0")
    assert [each.id for each in receive.unfinished[1:]] == [f"1-{UNIQUE + n}" for n in range(26, 30)]
    assert (len(receive.partials), len(receive.warnings)) == (5, 26)
    assert receive([last]) == {"a": DATA}


def test_a_file_with_too_many_gaps_is_discarded(receive, monkeypatch):
    monkeypatch.setattr(inbox_module, "MAX_EXTENTS", 10)
    receive([file_data(2 * n, b"x") for n in range(50)])
    assert (len(receive.warnings), receive.unfinished, receive.partials) == (1, [], [])


def test_a_canceled_transaction_leaves_nothing(receive):
    assert receive([*transaction("a", DATA)[:3], Encoder(1, 2, UNIQUE, 1000).cancel(0, 200)]) == {}
    assert ("canceled" in receive.warnings[0], receive.partials) == (True, [])


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_sender_that_starts_its_numbers_again_loses_no_file(receive, has_clock):
    def run(payloads, created):
        return receive(payloads, created if has_clock else None)

    run(transaction("first", DATA, 1), 10)
    run(transaction("never finished", DATA, 2)[:3], 10)
    run(transaction("first", DATA, 1), 20)
    run(transaction("first", b"new", 1)[::-1], 30)
    assert run(transaction("second", b"two", 2), 30) == {"first": DATA, "first~1": b"new", "second": b"two"}
    assert receive.unfinished == []


def test_late_duplicates_of_an_earlier_transaction_do_not_spoil_a_later_one_of_the_same_number(receive):
    old, new = transaction("old", DATA, 1), transaction("new", DATA[::-1], 1)
    for payloads, created in ((old, 10), (old, 10), (new[:2], 20), (old, 10), (new[2:], 20), (old, 10)):
        found = receive(payloads, created)
    assert (found, receive.warnings, receive.unfinished) == ({"old": DATA, "new": DATA[::-1]}, [], [])


def test_files_beyond_the_wanted_number_wait_for_the_next_run(receive):
    payload = b"".join(pdu for n in range(3) for pdu in transaction(f"f{n}", DATA, UNIQUE + n))
    assert (list(receive([payload], wanted=1)), len(receive.unfinished)) == (["f0"], 2)
    assert receive([]) == {"f0": DATA, "f1": DATA, "f2": DATA}


def test_a_folder_has_one_receiver(receive):
    with (
        Inbox(receive.folder, print, print),
        pytest.raises(Unavailable, match="another `spaceospf file recv`"),
    ):
        receive([])


def test_a_state_folder_that_is_a_link_is_refused(receive, tmp_path):
    receive.folder.mkdir()
    (receive.folder / ".spaceospf-files").symlink_to(tmp_path)
    with pytest.raises(InputError, match="cannot receive files"):
        receive([])


def test_damaged_state_is_reported_and_the_partial_files_are_kept(receive):
    receive(transaction("a", DATA)[:3])
    (receive.folder / ".spaceospf-files/state.sqlite").write_bytes(b"junk" * 2000)
    with pytest.raises(Unavailable, match=r"cannot be read.*move that folder away"):
        receive([])
    assert len(receive.partials) == 1
