# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 19 scored 1.1971, and the default 1.1970.
defaults:
- /controller/bas_shield@_here_
- _self_
costs:
  barrier:
    weight: 303.0631319747521
temperature: 1.0741805854194757
noise_level: 0.710495649010775
margin: 0.1985858123814856
pair_margin: 1.4727298469355043
