"""Turns the validated tables of a scenario file into a `Scenario`.

`ScenarioBuilder.build` adds the routers first, then the links and the areas, and finally everything that refers to
routers by name. Each step reports invalid input as an `InputError` that names the file and the key.

scenario.py    the order of the steps, the start and duration, and explicit links and areas
routers.py     constellations, satellites, ground stations and maneuvers
shells.py      chooses and reports the shells in a file of orbital elements
crosslinks.py  the crosslinks that a file lists
decay.py       checks that orbital elements are valid for the whole run
links.py       links from geometry and from a contact plan
areas.py       default areas, area border routers and aggregation
colonies.py    plain OSPFv3 networks behind ground stations
surface.py     rovers, sensors and queries
flows.py       test traffic and faults
"""
