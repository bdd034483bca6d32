"""Files in and out.

text.py      the one way in for a text file
limits.py    how much a file may hold
trees.py     JSON and XML, within those limits
settings.py  TOML into typed tables, with errors that name the file, the key and the mend
locate.py    the line that such a key is on
elements.py  TLE, and OMM as JSON, CSV, XML or KVN
oem.py       a table of states, from an OEM
tables.py    CSV as spreadsheets save it
sites.py     sites from CSV
plans.py     contact plans in: which format, and the two in JSON
ion.py       ION's commands
csv_plan.py  a contact plan from CSV
export.py    contact plans out: our JSON, CSV, ION and HDTN
pcap.py      captures out
"""
