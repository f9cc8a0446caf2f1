# Each target does its own set-up, in a virtual environment inside this folder.
#   make run      fit and print a mixed-effects Cox model
#   make test     every check: exported, lint, types, notebooks, docs, pytest (each is a target too)
#   make docs     run the notebooks and build the site from them, into build/site/
#   make bench    time the fits, beside R's coxme and SurPyval where those are installed
#   make workshop copy the workshop's notebooks to coxnb-workshop/ and open JupyterLab
#   make export   write coxnb/ from the notebooks in nbs/

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$p $(NEW_ENOUGH) 2>/dev/null && echo $$p && exit; done; echo python3)

RUN := .venv-run
DEV := .venv
# Packages are compiled as they are first imported. Without that cache, each process starts slowly.
IN_DEV := PYTHONDONTWRITEBYTECODE= PATH="$(CURDIR)/$(DEV)/bin:$$PATH"

WITH_DATA := $(IN_DEV)
ifneq ($(wildcard ../shared/data),)
WITH_DATA += COXNB_DATA="$(abspath ../shared/data)"
endif
# Tests never download. They run one process a core, so each process keeps to one thread.
TESTING := $(WITH_DATA) COXNB_OFFLINE=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# Keeps the output of parallel targets apart. macOS's make 3.81 cannot.
IN_TURN := $(if $(filter output-sync,$(.FEATURES)),--output-sync)

.PHONY: run workshop test export exported lint types notebooks docs site pytest bench

run: $(RUN)/installed
	$(RUN)/bin/coxnb fit cgd "Surv(tstart, tstop, status) ~ treat + age + (1 | id)"

workshop: .venv-workshop/installed
	.venv-workshop/bin/coxnb workshop $(ARGS)

test: $(DEV)/installed
	@$(MAKE) --no-print-directory -j2 types exported lint
	@$(MAKE) --no-print-directory notebooks
	@$(MAKE) --no-print-directory -j2 $(IN_TURN) site pytest

export: $(DEV)/installed
	$(IN_DEV) nbdev-export
	$(IN_DEV) ruff format --quiet coxnb

exported: $(DEV)/installed
	$(IN_DEV) sh .ci/check-export

lint: $(DEV)/installed
	$(IN_DEV) ruff check .
	$(IN_DEV) ruff format --check .

types: $(DEV)/installed
	$(IN_DEV) mypy

notebooks: $(DEV)/installed
	$(TESTING) python docs/execute.py

docs: notebooks
	@$(MAKE) --no-print-directory site

# The site, from the notebooks as they were last run.
site: $(DEV)/installed
	rm -rf build/pages build/site
	cp -R build/executed build/pages
	cp -R docs/*.md docs/images build/pages
	$(IN_DEV) sphinx-build --quiet --fail-on-warning -c docs -d build/pages/.doctrees build/pages build/site
	@echo "The site is built. Open build/site/index.html."

bench: $(DEV)/installed
	$(WITH_DATA) python benchmarks/speed.py $(ARGS)
ifeq ($(ARGS),)
	$(WITH_DATA) python benchmarks/startup.py
	$(WITH_DATA) python benchmarks/sliders.py
	$(WITH_DATA) python benchmarks/scaling.py
endif

pytest: $(DEV)/installed
	$(TESTING) pytest -n auto --dist worksteal

$(RUN)/installed: PACKAGE := .
$(DEV)/installed: PACKAGE := .[dev]
.venv-workshop/installed: PACKAGE := .[workshop]

# Without --no-compile, pip compiles thousands of modules that are never imported.
$(RUN)/installed $(DEV)/installed .venv-workshop/installed: pyproject.toml
	@$(PYTHON) $(NEW_ENOUGH) 2>/dev/null || { \
		echo "coxnb needs Python 3.11 or later. $(PYTHON) --version says: $$($(PYTHON) --version 2>&1)"; \
		echo "Install a newer Python, or name one: make $(MAKECMDGOALS) PYTHON=/path/to/python3.11"; \
		exit 1; } >&2
	@echo "Installing into $(@D). This happens once, and again when pyproject.toml changes."
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile -e "$(PACKAGE)"
	@touch $@
