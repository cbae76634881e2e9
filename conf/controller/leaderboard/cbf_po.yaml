# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 11 scored 1.1514, and the default 0.5323.
defaults:
- /controller/cbf_po@_here_
- _self_
costs:
  penalty:
    weight: 5942.5436834374395
step: 0.24292623785569784
temperature: 3.212863595887795
noise_level: 0.8437025760102788
neighbours: coasting
guide: true
filters:
  cbf:
    k1: 3.2803320802312665
