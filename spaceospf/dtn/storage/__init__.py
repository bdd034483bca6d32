"""Bundle storage, as the agent sees it.

The agent reads the store directly, but never writes to it. `StorageManager` collects changes into a batch, the
driver writes the batch in one transaction, and the agent then continues with the bundles that were in it. A large
payload is written ahead of its batch, through a spool, and is read a piece at a time. Apart
from a cache, only each bundle's metadata stays in memory.

manager.py   the quota, the cache, group commit and the order of expiration
metadata.py  what is kept in memory about each bundle
writer.py    a large payload on its way to the disk
backend.py   records, batches, the store's interface, and a store in memory
"""
