# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 18 scored 0.9898, and the default 0.9214.
defaults:
- /controller/cbf_pd@_here_
- _self_
speed: 1.0364510668675644
preview: 0.3588802933926493
filters:
  cbf:
    k1: 0.34056570281384446
    k2: 1.8615827622209535
    margin: 1.4505841167630533
