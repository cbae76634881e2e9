# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 20 scored 0.1531, and the default -0.4866.
defaults:
- /controller/oc_npo@_here_
- _self_
step: 0.19832337393710125
temperature: 0.4086176577471008
noise_level: 0.780767381383035
neighbours: coasting
guide: true
