# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Scores on 16 further episodes a scene: the default 0.8407, trial 20 1.0085, trial 24 0.9564.
# This is trial 20. It had fewer successes than the default on forest, forest_3d.
defaults:
- /controller/bas_reps@_here_
- _self_
costs:
  barrier:
    weight: 4214.960927705207
temperature: 14.473100822147051
noise_level: 0.8150639566978134
margin: 0.5405471013114358
pair_margin: 0.5274473226582891
kl_bound: 3.632264494052982
