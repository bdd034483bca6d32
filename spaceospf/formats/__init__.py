"""Files in and out.

text.py         the one way in for a text file
limits.py       how much a file may hold
trees.py        JSON and XML, within those limits
tables.py       CSV as spreadsheets save it
settings.py     TOML into typed tables, with errors that name the file, the key and the mend
locate.py       the line that a key of TOML or JSON is on
elements.py     a file of element sets: which format, and which sets are of one object
element_set.py  one such set
tle.py          sets from TLEs
omm.py          sets from an OMM, as JSON, CSV, XML or KVN
oem.py          a table of states, from an OEM
sites.py        sites from CSV
plans.py        contact plans in: which format
ion.py          ION's commands
json_plan.py    HDTN's JSON, and ours
csv_plan.py     a contact plan from CSV
listed.py       what those two share
export.py       contact plans out: our JSON, CSV, ION and HDTN
pcap.py         captures out
"""
