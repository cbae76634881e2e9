PYTHON ?= python3
BIN := .venv/bin

.PHONY: install compile benchmark gpu test test-oldest test-slurm lint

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

# The rest remake what results/ holds. Each resumes from runs/ when it is stopped.
.PHONY: reproduce speed tune leaderboard hard targets ablation flagship parts robustness guard lidar crazyflie stress

RUN := $(BIN)/safeswarm run -m
PUBLISH := $(BIN)/python -m safeswarm.benchmark.studies.publish
TRIALS := 24
TRIAL_EPISODES := 8
FAMILIES := forest,forest_3d,corridor,trap,swap,crossing,swarm
CONTROLLERS := bas_shield,bas_mppi,bas_pi2,bas_reps,mppi,shield_mppi,dbas_ddp,cbf_pd,bas,oc_po,cbf_po,cbf_npo,oc_npo,bas_literal,orca,nmpc
# MAPS=DIR adds the public map files, from its folders barn/, db-cbs/, dynobench/ and movingai/.
MAP_FILES = $(if $(MAPS),$(wildcard $(MAPS)/barn/*.world $(MAPS)/db-cbs/*.yaml $(MAPS)/dynobench/*.yaml $(MAPS)/movingai/*.scen))

reproduce: install
	$(BIN)/safeswarm reproduce
	$(BIN)/safeswarm replay $(foreach name,oc_po_light cbf_npo bas,runs/reproduce/main-1000/$(name)-paper_cluttered-*) \
		--episode 0 --out results/paper/replay.gif

# The baseline is commit b2e5e5b. CASES=DIR times DIR/lane.py and DIR/quad.py in place of our own plugins.
speed: install runs/b2e5e5b
	$(BIN)/python -m safeswarm.benchmark.studies.speed --baseline runs/b2e5e5b \
		$(addprefix --barn ,$(lastword $(sort $(filter %.world,$(MAP_FILES))))) \
		$(addprefix --city ,$(firstword $(foreach map,$(MAP_FILES),$(if $(findstring Berlin,$(map)),$(map))))) \
		$(if $(CASES),--cost $(CASES)/lane.py --model $(CASES)/quad.py)

runs/b2e5e5b:
	rm -rf $@.tmp && mkdir -p $@.tmp
	git archive --prefix=safeswarm/ b2e5e5b | tar -x -C $@.tmp
	mv $@.tmp $@

tune: install
	$(BIN)/safeswarm tune controller=$(CONTROLLERS) env=paper_simple,paper_cluttered,$(FAMILIES) trials=$(TRIALS) episodes=$(TRIAL_EPISODES) \
		incumbents=conf/controller/leaderboard out=runs/tune
	cp runs/tune/*.yaml conf/controller/leaderboard/

# These two also write the episodes that `safeswarm bench` ships. JOBS=2 flies in two processes, and WEIGHTS=PATH is
# for gcbf. SKIP=A,B leaves entrants out. KEEP=A,B or KEEP=all keeps their episodes although their code has changed.
SUITE = $(BIN)/python -m safeswarm.benchmark.studies.leaderboard $(addprefix --jobs ,$(JOBS)) $(addprefix --skip ,$(SKIP)) \
	$(addprefix --keep ,$(KEEP)) $(if $(WEIGHTS),--weights "$(WEIGHTS)")

leaderboard: install
	$(SUITE) standard runs/leaderboard

hard: install
	$(SUITE) hard runs/hard

targets: install
	$(RUN) controller=bas_shield env=$(FAMILIES) episodes=200 seed=1 out=runs/targets
	$(RUN) controller=bas_mppi env=forest,forest_3d episodes=200 seed=1 out=runs/targets
	$(RUN) controller=bas_shield env=paper_simple,paper_cluttered episodes=5000 seed=1 out=runs/targets
	$(RUN) controller=bas_shield env=swarm env.agents=1024 env.name=swarm_1024 episodes=3 record=0 seed=1 out=runs/targets
	for map in $(MAP_FILES); do \
		$(RUN) controller=bas_shield,bas_mppi env=file env.path=$$map env.name=$$(basename $${map%.*}) episodes=40 seed=1 out=runs/targets || exit; \
	done
	$(PUBLISH) runs/targets results/targets

ablation: install
	$(RUN) +experiment=ablation out=runs/ablation
	$(RUN) +experiment=ablation env=file env.path=examples/lay_by.yaml env.name=lay_by episodes=30 out=runs/ablation
	$(RUN) +experiment=ablation env=swarm env.agents=256 env.name=swarm_256 episodes=1 out=runs/ablation
	$(PUBLISH) runs/ablation results/ablation --against bas_shield

# bas_guard on a seed of its own. CASES=DIR adds DIR/door.yaml, and DIR/room.yaml in a wind and with a step of 1 s.
FRESH = $(RUN) seed=2 record=0 out=runs/flagship
SIDE_WIND := 'env.wind=[0,0.3]'
ON_FILE = $(FRESH) controller=bas_guard env=file episodes=40

flagship: install
	$(FRESH) controller=bas_guard env=paper_simple,paper_cluttered,$(FAMILIES) episodes=1250
	$(FRESH) controller=bas_shield env=paper_simple,paper_cluttered,$(FAMILIES) episodes=200
	$(FRESH) controller=bas_guard env=swarm env.agents=1024 env.name=swarm_1024 episodes=1
	for map in $(filter-out %.scen %infeasible_0.yaml,$(MAP_FILES)); do \
		$(ON_FILE) env.path=$$map env.name=$$(basename $${map%.*}) env.arrival=together || exit; \
	done
	for map in $(filter %maze-32-32-2-even-1.scen %random-32-32-10-random-1.scen,$(MAP_FILES)); do \
		$(ON_FILE) env.path=$$map env.name=$$(basename $${map%.*}) env.agents=100 episodes=5 || exit; \
	done
	$(if $(CASES),$(ON_FILE) env.path=$(CASES)/door.yaml env.name=door)
	$(if $(CASES),$(ON_FILE) env.path=$(CASES)/room.yaml env.name=room_wind $(SIDE_WIND))
	$(if $(CASES),$(ON_FILE) env.path=$(CASES)/room.yaml env.name=room_long_step env.dt=1)
	$(PUBLISH) runs/flagship results/flagship --against bas_guard \
		--note "Map files have env.arrival=together, except Moving AI's, which have 100 agents."

parts: install
	$(RUN) +experiment=parts out=runs/parts
	$(RUN) +experiment=parts env=crowd,laggy episodes=20 out=runs/parts
	$(PUBLISH) runs/parts results/parts --against bas_guard

# OURS= or RIVALS= flies none of that side.
OURS := bas_guard
RIVALS := leaderboard/bas_shield,leaderboard/dbas_ddp,leaderboard/orca
COMPENSATED := '+filter=[delay_predictor,wind_offset]'
DOSES = $(RUN) +experiment=robustness out=runs/robustness $(if $(JOBS),hydra/launcher=joblib hydra.launcher.n_jobs=$(JOBS))

robustness: install
	$(if $(RIVALS),$(DOSES) controller=$(RIVALS) $(COMPENSATED))
	$(if $(OURS),$(DOSES) controller=$(OURS))
	$(PUBLISH) runs/robustness results/robustness --note "All but bas_guard fly behind the delay and wind filters."

guard: install
	$(BIN)/python -m safeswarm.benchmark.studies.guard

lidar: install
	$(BIN)/python -m safeswarm.benchmark.studies.lidar $(filter %.world,$(MAP_FILES))

# FLIGHTS=DIR names the logs that the plant is fitted to. CASES=DIR adds DIR/stack.yaml.
crazyflie: install
	$(if $(FLIGHTS),$(BIN)/safeswarm fit "$(FLIGHTS)" --out results/crazyflie)
	$(BIN)/python -m safeswarm.benchmark.studies.crazyflie examples/window.yaml $(if $(CASES),$(CASES)/stack.yaml)
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && \
	$(RUN) controller=bas_guard env=file env.path=examples/window.yaml env.name=window episodes=1 out="$$out/runs" && \
	$(BIN)/safeswarm export "$$out/runs" --out "$$out/lab" && cp "$$out/lab/export.png" results/crazyflie/

stress: install
	$(BIN)/python -m safeswarm.benchmark.studies.stress

# WEIGHTS=PATH names GCBF+'s double-integrator actor.pkl (docs/rivals.md).
.PHONY: arena
arena: install
	$(if $(WEIGHTS),,$(error make arena needs WEIGHTS=PATH, the actor.pkl of GCBF+'s double integrator))
	$(BIN)/python -m safeswarm.benchmark.studies.arena "$(WEIGHTS)"
