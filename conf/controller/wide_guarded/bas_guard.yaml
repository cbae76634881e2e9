# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1822, trial 3 1.1823, trial 15 1.1823, the incumbent 1.1830, the default 1.1830.
# This is the incumbent.
defaults:
- /controller/bas_guard@_here_
- _self_
costs:
  barrier:
    weight: 100.0
step: 0.2
temperature: 2.0
noise_level: 0.9
margin: 0.1
pair_margin: 2.5
