"""The certificates that secure TCPCL sessions (RFC 9174 4.4). `cla/tcpcl/tls.py` runs TLS itself.

Only `credentials.py` is imported by an agent without TLS, because loading the X.509 library takes time and memory.

load.py         reading and checking the files that `[dtn.tls]` names
authority.py    a certificate authority (CA) for tests, which `spaceospf cert` uses
profile.py      the node IDs and the key purposes of a certificate
credentials.py  the `[dtn.tls]` table once its files have been read
"""
