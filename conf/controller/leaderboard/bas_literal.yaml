# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 22 scored -0.3121, and the default -0.4029.
defaults:
- /controller/bas_literal@_here_
- _self_
costs:
  barrier:
    weight: 766.8295668964495
temperature: 0.44383190412880025
