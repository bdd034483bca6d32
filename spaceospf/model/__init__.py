"""Values that every layer shares.

contact.py   Contact, ContactPlan, Route
schedule.py  one direction of one link over time
ids.py       router IDs, area IDs, addresses and prefixes
areas.py     the tree of celestial areas
time.py      durations and instants, as people write them
dates.py     the spellings of a date
size.py      sizes in bytes, likewise
extents.py   which bytes of something have been seen
timers.py    timers on a clock that the caller supplies
memo.py      results that last as long as what they are about
collector.py a pause for the garbage collector
errors.py    InputError, Unavailable and Malformed
"""
