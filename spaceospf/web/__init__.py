"""The web page, which shows a network on a map, with its contacts, paths and neighbor states.

The page has two forms. After a run, `--html` writes one self-contained file with the data embedded in it. For a
running daemon or lab, a server delivers the same page, which then polls two paths: `/scene` for the routers and
their contacts, and `/pulse` for what they are doing now. The data is built in `node/show/web.py`,
`scenario/web_view.py`, `sim/web_recorder.py` and `lab/web_status.py`.

document.py  combines the page's sources and its data into one HTML file
server.py    the HTTP server and its checks of host and origin
sources.py   fetches live data from a daemon or a lab
page/        the HTML, the style sheet, the scripts, and the outline of the Earth's land
"""
