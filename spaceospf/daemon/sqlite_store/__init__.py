"""The bundle store on disk: records in SQLite, and large payloads in files.

docs/reference/store.md describes the format.

A payload is written once, synced, and only then recorded. Its space is freed only after the deletion of its record
has been committed. A crash can therefore leave data that no record refers to, which the next start removes, but
never a record without its data.

Even a deletion must first be written to the write-ahead log (WAL), so a completely full disk could never be
emptied. New bundles are therefore refused shortly before the disk is full. The store also keeps a ballast file,
which it deletes to free space if another program fills the disk.

store.py     `SqliteStore`: the order of the steps of a write, and what happens when one fails
database.py  the tables, and the statements that read and change them
files.py     the payload files: where a payload goes, and when its space is freed
payload.py   the location and the checksums of one payload, and verified reads
spool.py     payloads that are written piece by piece
upgrade.py   moves the large payloads of format 1 into files
disk.py      system calls, free space and the ballast
"""

from spaceospf.daemon.sqlite_store.store import SqliteStore

__all__ = ["SqliteStore"]
