# `make docs` gathers the pages in build/pages, and builds the site from there.
site_name: safeswarm
site_description: A benchmark of safe controllers for teams of UAVs
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false  # so that it also opens from a folder. Its search needs a server

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [tables.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/source]
          options:
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options: {warnings: false}

nav:
  - README.md
  - Your first hour: docs/tutorial.md
  - How to:
      - docs/bench.md
      - docs/tuning.md
      - docs/stress.md
      - docs/plugins.md
      - docs/cvxpy.md
      - docs/scenes.md
      - docs/maps.md
      - docs/lidar.md
      - docs/crazyflie.md
      - docs/running.md
      - docs/cluster.md
      - docs/learning.md
      - docs/contributing.md
  - Results:
      - Leaderboard: results/leaderboard/README.md
      - Parts that matter: results/parts/README.md
      - The guard: results/guard/README.md
      - Robustness: results/robustness/README.md
      - Public maps: results/maps/README.md
      - Unknown maps: results/lidar/README.md
      - A real Crazyflie: results/crazyflie/README.md
      - Finding faults: results/stress/README.md
      - GCBF+: results/arena/README.md
      - Speed: results/speed/README.md
      - The paper: results/paper/README.md
  - Explanations:
      - docs/controllers.md
      - docs/guard.md
      - docs/conditions.md
      - docs/plants.md
      - docs/reports.md
      - docs/performance.md
      - The paper's method: docs/method.md
      - Barrier states: docs/theory.md
      - docs/architecture.md
  - Reference:
      - reference/commands.md
      - reference/configs.md
      - reference/keys.md
      - reference/python.md
      - docs/storage.md
