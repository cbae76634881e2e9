# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Scores on 16 further episodes a scene: the default 0.8424, trial 24 0.8704, trial 13 0.8899.
# This is the default.
defaults:
- /controller/bas_pi2@_here_
- _self_
costs:
  barrier:
    weight: 100.0
temperature: 5.0
noise_level: 0.65
margin: 0.5
pair_margin: 1.5
