"""Bundle Protocol Security (BPSec, RFC 9172), with the default security contexts of RFC 9173.

`SecurityPolicy` matches a bundle's endpoints against the rules, and returns a `Treatment`. `Treatment.apply` decrypts,
verifies, signs and encrypts a whole bundle, in that order. It is a generator that yields after each chunk of the
payload. For a small bundle it is run at once. For a large one, `SecurityWorker` runs it in slices, from disk to disk.

Reception applies the treatment before it looks for duplicates, so a forged bundle leaves no trace. Fragments and large
bundles are stored first, and wait in ../bpa/security.py.

protection.py  applies the source rules to the bundles that this node creates
assembly.py    the stored parts of one bundle, and the ways in which they can be joined
worker.py      runs long jobs in slices, and writes their output to the disk
policy.py      chooses the rules for a bundle, and carries them out
operations.py  adds, checks and removes the security operations of one bundle
contexts.py    BIB-HMAC-SHA2 and BCB-AES-GCM
"""
