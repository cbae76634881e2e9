# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 1.1959, trial 16 1.1959, trial 19 1.1959, the default 1.1960.
# This is the default.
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
