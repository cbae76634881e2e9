# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 20 scored 0.7319, and the default 0.1598.
defaults:
- /controller/cbf_npo@_here_
- _self_
step: 0.2949673741770684
temperature: 2.568642608222352
noise_level: 1.217040469881093
neighbours: coasting
guide: true
filters:
  cbf:
    k1: 0.7205492537855686
