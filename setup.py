"""Declares the lab's compiled inner loop. Without a compiler it is skipped, and the lab uses its Python loop."""

import sys

from setuptools import Extension, setup

LOOP = Extension(
    "spaceospf.lab._compiled",
    ["spaceospf/lab/_compiled.c"],
    depends=["spaceospf/lab/_links.h"],
    optional=True,
)

setup(ext_modules=[LOOP] if sys.platform == "linux" else [])
