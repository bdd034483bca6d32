"""What a TLE and an OMM both say of one object at one epoch."""

from dataclasses import dataclass

from spaceospf.model.errors import InputError
from spaceospf.orbit.trajectory import Sgp4

_OTHER_MODELS = {"4": "SGP4-XP", "6": "special perturbations"}


@dataclass(frozen=True, slots=True)
class ElementSet:
    """`number` is the catalogue number, or else whatever the file has to tell namesakes apart. It may be empty."""

    name: str
    number: str
    orbit: Sgp4


def check_ephemeris_type(kind: str) -> None:
    """Other models put other quantities in the same fields, from which SGP4 would make a likely but wrong orbit."""
    if kind in _OTHER_MODELS:
        raise InputError(
            f"ephemeris type {kind} is for {_OTHER_MODELS[kind]}; give elements for SGP4, of type 0"
        )
