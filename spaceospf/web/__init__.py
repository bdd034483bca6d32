"""The web page: one file after a run, or served live.

document.py  the page's sources and a scene, joined into one file
sources.py   a daemon or a lab, as the server asks it
server.py    HTTP, and whom it refuses
page/        the HTML, the style sheet and the scripts

What the page draws comes from `node/scene.py` and `scenario/scene.py`.
"""
