# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 5 scored 1.1297, and the default 0.9281.
defaults:
- /controller/bas_mppi@_here_
- _self_
costs:
  barrier:
    weight: 9955.146082802989
temperature: 1.3681772961163163
noise_level: 0.8888528821714762
margin: 0.41483368577257074
pair_margin: 0.029574989182792943
