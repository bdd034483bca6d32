"""A thousand numbered packets a second: `send SOURCE GOAL`, or `receive GOAL`.

For each line of input the receiver prints the longest run that it has missed since the last. Both end with their input.
"""

import contextlib
import select
import socket
import sys
import time

PORT, PER_SECOND = 9000, 1000


def send(source: str, goal: str) -> None:
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.bind((source, PORT))
        started, number = time.monotonic(), 0
        while not select.select([0], (), (), max(0, started + number / PER_SECOND - time.monotonic()))[0]:
            number += 1
            with contextlib.suppress(OSError):
                sock.sendto(number.to_bytes(8), (goal, PORT))


def receive(goal: str) -> None:
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sock.bind((goal, PORT))
        last, heard, longest = 0, time.monotonic(), 0
        while True:
            if sock in select.select([sock, 0], (), ())[0]:
                number = int.from_bytes(sock.recv(8))
                last, heard, longest = max(last, number), time.monotonic(), max(longest, number - last - 1)
            elif sys.stdin.readline():
                print(-1 if time.monotonic() > heard + 0.2 else longest, flush=True)  # -1 while it lasts.
                longest = 0
            else:
                return


if __name__ == "__main__":
    {"send": send, "receive": receive}[sys.argv[1]](*sys.argv[2:])
