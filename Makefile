PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip --quiet --disable-pip-version-check

.PHONY: demo test test-long lint docs clean

# 46 minutes of Iridium, which hold over 100 handovers, in about two minutes.
demo: $(VENV)/.installed
	$(VENV)/bin/spaceospf lab run iridium --duration 46min

# Most tests wait on timers, and so run side by side. Those that race a clock wait for the rest to end.
test: $(VENV)/.dev-installed
ifdef ARGS
	$(VENV)/bin/python -m pytest $(ARGS)
else
	$(VENV)/bin/python -m pytest -m "not long and not quiet" --numprocesses 5 --dist loadfile
	$(VENV)/bin/python -m pytest -m "not long and quiet" --numprocesses 2
endif

test-long: $(VENV)/.dev-installed
	$(VENV)/bin/python -m pytest -m long

lint: $(VENV)/.dev-installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# The manual as a site, in build/site. A broken link or anchor fails the build.
docs: $(VENV)/.docs-installed
	$(VENV)/bin/mkdocs build --strict

clean:
	rm -rf $(VENV) build dist *.egg-info spaceospf/lab/*.so

$(VENV)/.installed: pyproject.toml setup.py spaceospf/lab/_compiled.c spaceospf/lab/_links.h
	$(PYTHON) -m venv $(VENV)
	$(PIP) install --editable .
	touch $@

$(VENV)/.dev-installed: $(VENV)/.installed
	$(PIP) install --editable '.[dev]'
	touch $@

$(VENV)/.docs-installed: $(VENV)/.installed
	$(PIP) install --editable '.[docs]'
	touch $@
