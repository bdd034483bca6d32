"""Readers and writers for the file formats that spaceospf uses.

Every text file is read by `text.read_text`, which enforces the size limit, detects the encoding and normalizes
the text. The format is then detected from the content, and a parser turns the text into the values of `model`
or `orbit`. Parsers accept the variations that editors and spreadsheets introduce, and log a warning when they
have to make an assumption. Input that cannot be used raises `InputError`, whose message names the file, the
line or key, and the fix.

Common parts:

text.py       reading and decoding of text files
durable.py    writing and syncing of files that must survive a power failure
limits.py     limits on the size and the content of a file
json_xml.py   JSON and XML parsing within those limits
csv_table.py  CSV as spreadsheets save it
toml.py       TOML parsing, and conversion to typed tables
pem.py        certificates and private keys
keys.py       symmetric keys in hexadecimal
locate.py     the line number of a TOML or JSON key, for error messages

Trajectories and ground stations:

elements.py     files of orbital elements: format detection, and one element set for each object
element_set.py  the element set that the TLE and OMM parsers return
tle.py          two-line element sets (TLE)
omm.py          CCSDS Orbit Mean-Elements Messages (OMM) in JSON, CSV, XML or KVN
crosslinks.py   the pairs of satellites that have a crosslink
ephemerides.py  the ephemeris of a spacecraft: format detection
state_table.py  the table of states that the OEM and Horizons parsers return, and its conversion to a trajectory
oem.py          CCSDS Orbit Ephemeris Messages (OEM)
horizons.py     vector tables of JPL Horizons
sites.py        sites (ground stations) in CSV or GeoJSON
site_columns.py the headings of a site's values, and those that only resemble them
geojson.py      points in GeoJSON

Contact plans and captures:

plans.py      format detection for contact plans
ion.py        contact plans as ION commands, and pyCGR's form of them
json_plan.py  contact plans in the JSON of HDTN or spaceospf
csv_plan.py   contact plans in CSV
plan_rows.py  the final step that the JSON and CSV plan parsers share
export.py     writing of contact plans as JSON, CSV, ION commands or HDTN JSON
pcap.py       writing of packet captures
"""
