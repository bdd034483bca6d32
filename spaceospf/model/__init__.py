"""Values that every layer shares.

contact.py   Contact, ContactPlan, Route
schedule.py  one direction of one link over time
ids.py       router IDs, area IDs, addresses and prefixes
areas.py     the tree of celestial areas
time.py      durations and instants, as people write them
errors.py    InputError and Unavailable
"""
