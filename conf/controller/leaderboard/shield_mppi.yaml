# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 23 scored 1.1671, and the default 1.0680.
defaults:
- /controller/shield_mppi@_here_
- _self_
costs:
  discrete_cbf:
    weight: 58.856295285117895
temperature: 23.772499204350208
noise_level: 0.8044261949858333
margin: 1.020119684216394
pair_margin: 0.7537655841860212
