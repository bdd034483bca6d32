"""Us and each peer on the same work in one run: `python -m tools.benchmark [--quick] [NAME...]`.

Each module but `figures` is one benchmark, with `run(quick)`, which yields its `Figure`s.
"""
