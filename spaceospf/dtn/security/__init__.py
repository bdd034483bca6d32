"""Bundle Protocol Security (BPSec, RFC 9172), with the default security contexts of RFC 9173.

rules.py  the `[[dtn.security]]` tables, their endpoint patterns and their key files
"""
