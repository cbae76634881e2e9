# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 1.1824, trial 26 1.1969, trial 28 1.1968, the default dropped.
# This is trial 26.
defaults:
- /controller/bas_guard@_here_
- _self_
costs:
  barrier:
    weight: 6116.287971390892
step: 0.1922570477939098
temperature: 6.195613684494934
noise_level: 0.7549582684159009
margin: 0.09089734646439396
pair_margin: 2.4351207981453356
