# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1823, trial 18 dropped, trial 15 1.1824, the incumbent dropped, the default dropped.
# This is trial 15.
defaults:
- /controller/nmpc@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
step: 0.39522281853472824
speed: 1.0793802384323818
decay: 1.907555483796598
effort: 0.2861138123351073
damping: 2.284141530544307
discount: 0.7273435514789922
margin: 0.4207566572248329
pair_margin: 1.2096032048381558
filters:
  guard:
    movers: false
