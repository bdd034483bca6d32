"""Both ends of a TCP transfer, for `lab exec` to run: `tcp_transfer.py receive`, or `tcp_transfer.py send HOST`."""

import socket
import sys

PORT = 9
SIZE_BYTES = 10**6


def receive():
    """Print an empty line once the socket is listening, and then the number of bytes received."""
    with socket.create_server(("::", PORT), family=socket.AF_INET6) as server:
        print(flush=True)
        with server.accept()[0] as connection:
            print(len(connection.makefile("rb").read()))


def send(host):
    with socket.create_connection((host, PORT)) as connection:
        connection.sendall(bytes(SIZE_BYTES))


if __name__ == "__main__":
    {"receive": receive, "send": send}[sys.argv[1]](*sys.argv[2:])
