# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 16 scored 1.0124, and the default 0.1114.
defaults:
- /controller/oc_po@_here_
- _self_
costs:
  penalty:
    weight: 1485.1814552075316
step: 0.2625661347019299
temperature: 8.910736528378816
noise_level: 1.4864817739430516
neighbours: coasting
guide: true
