"""Us and each peer on the same work in one run: `python -m tools.benchmark [--quick] [NAME...]`.

Each module except `figures` is one benchmark, whose `run(quick)` yields its `Figure`s. The programs in
`standalone/` are run one at a time, and print their own results.
"""
