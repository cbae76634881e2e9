PYTHON ?= python3
BIN := .venv/bin

.PHONY: install compile benchmark gpu test test-oldest test-slurm lint docs

install: .venv/installed

# `make benchmark` needs only the package, without the extras and tools of [dev].
.venv/installed: EXTRAS := [dev]
.venv/base .venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --prefer-binary --editable ".$(EXTRAS)"
	touch .venv/base $@

# Fills the cache of compiled code ahead of a launch.
compile: install
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && \
	$(BIN)/safeswarm run -m controller=bas_guard,bas_shield,shield_mppi,dbas_ddp env=corridor,forest_3d env.exit_time=1 episodes=1 out="$$out"

benchmark: .venv/base
	$(BIN)/safeswarm run -m +experiment=paper out=runs/benchmark
	$(BIN)/safeswarm report runs/benchmark

# Checks the Warp back end on a GPU, and times it beside the others. DEVICE=cpu runs the same without one.
gpu: install
	$(BIN)/python -m safeswarm.benchmark.studies.gpu $(if $(filter cpu,$(DEVICE)),--device cpu --episodes 1 16)

test: install
	$(BIN)/pytest -q -n 2

# Starts a real Slurm of one node in a temporary folder, runs sweeps through it, and stops it again (docs/cluster.md).
test-slurm: install
	$(BIN)/python tests/benchmark/commands/slurm_node.py $(BIN)/pytest -v --durations=0 tests/benchmark/commands/real_slurm.py

# Tests the lower bounds in pyproject.toml, in a venv of its own. It needs Python 3.11, for which they all have wheels.
# TESTS=... picks tests. TORCH=VERSION takes that torch in place of the oldest, which on Linux brings 5 GB of CUDA.
OLDEST := .venv-oldest

test-oldest:
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python tests/oldest.py $(addprefix torch==,$(TORCH)) > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --requirement $(OLDEST)/pins.txt --editable . build hypothesis playwright pytest "setuptools>=77"
	$(OLDEST)/bin/pytest -q $(TESTS)

# mypy and import-linter need the checkout under the name it installs as, hence the link.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	link=$$(mktemp -d) && trap 'rm -r "$$link"' EXIT && ln -s "$(CURDIR)" "$$link/safeswarm" && cd "$$link" && \
	MYPYPATH="$$link" "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" \
		-p safeswarm.core -p safeswarm.envs -p safeswarm.controllers -p safeswarm.benchmark && \
	PYTHONPATH="$$link" "$(CURDIR)/$(BIN)/lint-imports" --config "$(CURDIR)/pyproject.toml" --no-cache

# The site, in build/site. A broken link is an error.
docs: install
	$(BIN)/python docs/site/build.py

# The rest remake what results/ holds, one folder each. Each resumes from runs/ when it is stopped.
.PHONY: tune leaderboard parts maps robustness guard lidar crazyflie stress arena speed reproduce pages

RUN := $(BIN)/safeswarm run -m
STUDY := $(BIN)/python -m safeswarm.benchmark.studies
# JOBS=2 flies in two processes.
IN_JOBS = $(addprefix --jobs ,$(JOBS))
LAUNCH = $(RUN) $(if $(JOBS),hydra/launcher=joblib hydra.launcher.n_jobs=$(JOBS))
# MAPS=DIR names the public map files, in its folders barn/, db-cbs/, dynobench/ and movingai/.
MAP_FILES = $(if $(MAPS),$(wildcard $(MAPS)/barn/*.world $(MAPS)/db-cbs/*.yaml $(MAPS)/dynobench/*.yaml $(MAPS)/movingai/*.scen))

# These two take all suites and tracks, or those that SUITE and TRACK name. CONTROLLERS=A,B tunes only these entrants,
# and TRIALS and TRIAL_EPISODES replace the budget.
SUITE := wide hard standard
TRACK := open guarded
FOR_EACH_BOARD = set -e; for track in $(TRACK); do for suite in $(SUITE); do

tune: install
	$(FOR_EACH_BOARD) $(STUDY).entrants $$suite runs/tune --track $$track $(IN_JOBS) $(addprefix --only ,$(CONTROLLERS)) \
		$(addprefix --trials ,$(TRIALS)) $(addprefix --episodes ,$(TRIAL_EPISODES)); done; done

# It also writes the episodes that `safeswarm bench` ships. SKIP=A,B leaves entrants out. KEEP=A,B or KEEP=all keeps
# their episodes although their code has changed.
leaderboard: install
	$(FOR_EACH_BOARD) $(STUDY).leaderboard $$suite runs/leaderboard/$$suite-$$track --track $$track $(IN_JOBS) \
		$(addprefix --skip ,$(SKIP)) $(addprefix --keep ,$(KEEP)) $(if $(WEIGHTS),--weights "$(WEIGHTS)"); done; done

parts: install
	$(LAUNCH) +experiment=parts out=runs/parts
	$(LAUNCH) +experiment=parts env=crowd,laggy episodes=30 out=runs/parts
	$(STUDY).publish runs/parts results/parts --against bas_guard --question "Which parts of bas_guard matter?" \
		--note "Each row takes one part out of the default setting, on seed 1."

ON_FILE = $(LAUNCH) controller=bas_guard,bas_shield env=file env.path=$$map env.name=$$(basename $${map%.*}) seed=2 record=0 out=runs/maps

maps: install
	$(if $(MAPS),,$(error make maps needs MAPS=DIR))
	for map in $(filter-out %.scen %infeasible_0.yaml,$(MAP_FILES)); do $(ON_FILE) env.arrival=together episodes=40 || exit; done
	for map in $(filter %maze-32-32-2-even-1.scen %random-32-32-10-random-1.scen,$(MAP_FILES)); do $(ON_FILE) env.agents=100 episodes=5 || exit; done
	$(STUDY).publish runs/maps results/maps --question "Does it solve public maps?" \
		--note "It needs \`MAPS=DIR\`, with [files of BARN, db-CBS, Dynobench and Moving AI](../../docs/maps.md), and flies the default settings on seed 2. Moving AI's maps have 100 agents, and the others \`env.arrival=together\`. Both controllers were developed with these maps, so they are not held out."

# OURS= or RIVALS= flies none of that side.
OURS := wide/bas_guard
RIVALS := wide/bas_shield,wide/dbas_ddp,wide/orca
DOSES = $(LAUNCH) +experiment=robustness out=runs/robustness

robustness: install
	$(if $(RIVALS),$(DOSES) controller=$(RIVALS))
	$(if $(OURS),$(DOSES) controller=$(OURS))
	$(STUDY).publish runs/robustness results/robustness --question "How much delay, wind, noise and radio loss can they take?" \
		--note "All fly the settings that were tuned for the wide suite, with the delay and wind filters."

guard: install
	$(STUDY).guard
	$(STUDY).pages guard

lidar: install
	$(STUDY).lidar $(filter %.world,$(MAP_FILES))
	$(STUDY).pages lidar

# FLIGHTS=DIR names the logs that the plant is fitted to. CASES=DIR adds DIR/stack.yaml.
crazyflie: install
	$(if $(FLIGHTS),$(BIN)/safeswarm fit "$(FLIGHTS)" --out results/crazyflie)
	$(STUDY).crazyflie examples/window.yaml $(if $(CASES),$(CASES)/stack.yaml)
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && \
	$(RUN) controller=bas_guard env=file env.path=examples/window.yaml env.name=window episodes=1 out="$$out/runs" && \
	$(BIN)/safeswarm export "$$out/runs" --out "$$out/lab" && cp "$$out/lab/export.png" results/crazyflie/
	$(STUDY).pages crazyflie

stress: install
	$(STUDY).stress
	$(STUDY).pages stress

# WEIGHTS=PATH names GCBF+'s double-integrator actor.pkl (docs/controllers.md).
arena: install
	$(if $(WEIGHTS),,$(error make arena needs WEIGHTS=PATH, the actor.pkl of GCBF+'s double integrator))
	$(STUDY).arena "$(WEIGHTS)"

# CASES=DIR times DIR/lane.py and DIR/quad.py in place of our own plugins.
speed: install
	$(STUDY).speed $(addprefix --barn ,$(lastword $(sort $(filter %.world,$(MAP_FILES))))) \
		$(addprefix --city ,$(firstword $(foreach map,$(MAP_FILES),$(if $(findstring Berlin,$(map)),$(map))))) \
		$(if $(CASES),--cost $(CASES)/lane.py --model $(CASES)/quad.py)
	$(STUDY).pages speed

reproduce: install
	$(BIN)/safeswarm reproduce
	$(BIN)/safeswarm replay $(foreach name,oc_po_light cbf_npo bas,runs/reproduce/main-1000/$(name)-paper_cluttered-*) \
		--episode 0 --out results/paper/replay.gif

# Writes pages again from the tables beside them, and flies nothing.
pages: install
	$(STUDY).pages

# Earlier names, for the studies that answer their questions now.
.PHONY: hard ablation targets flagship
hard: SUITE := hard
hard: TRACK := open
hard: leaderboard
ablation: parts
targets flagship: maps
