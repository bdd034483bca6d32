"""The orbital elements of one object at one epoch, as a TLE or an OMM gives them."""

from dataclasses import dataclass

from spaceospf.model.errors import InputError
from spaceospf.orbit.trajectory import Sgp4

_OTHER_MODELS = {"4": "SGP4-XP", "6": "special perturbations"}


@dataclass(frozen=True, slots=True)
class ElementSet:
    """One element set with the identity of its object.

    `number` is the catalog number, or else another identifier that distinguishes objects with the same name. It
    may be empty.
    """

    name: str
    number: str
    orbit: Sgp4


def check_ephemeris_type(kind: str) -> None:
    """Reject elements that are meant for a model other than SGP4.

    Other models put different quantities in the same fields, and SGP4 would turn them into a plausible but
    wrong orbit.
    """
    if kind in _OTHER_MODELS:
        raise InputError(
            f"ephemeris type {kind} is for {_OTHER_MODELS[kind]}; give elements for SGP4, of type 0"
        )
