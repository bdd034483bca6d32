"""The commands of `BundleApi` and `QueryApi`. A daemon knows their names even if it does not load those classes."""

BUNDLE_COMMANDS = (
    *("send", "fate", "node", "list", "delete"),
    *("upload", "write", "discard"),
    *("take", "read", "confirm", "release"),
)
QUERY_COMMANDS = ("subscribe", "filter", "next", "end", "publish")
