"""The position of a node on a surface."""

from spaceospf.scenario.proximity import position

__all__ = ["position"]
