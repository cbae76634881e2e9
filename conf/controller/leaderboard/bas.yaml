# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 17 scored 1.0596, and the default 0.1234.
defaults:
- /controller/bas@_here_
- _self_
costs:
  barrier:
    weight: 450.962221992271
step: 0.10703575336808774
temperature: 2.1417328962102626
noise_level: 1.2941630694443116
neighbours: coasting
guide: true
