# @package _global_
# Every controller, as `make tune` left it, on every family.
episodes: 100
record: 2
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: paper_simple,paper_cluttered,forest,forest_3d,corridor,trap,swap,crossing,swarm
      controller: leaderboard/bas_shield,leaderboard/bas_mppi,leaderboard/mppi,leaderboard/shield_mppi,leaderboard/dbas_ddp,leaderboard/cbf_pd,leaderboard/bas,leaderboard/oc_po,leaderboard/cbf_po,leaderboard/cbf_npo,leaderboard/oc_npo,leaderboard/bas_literal
