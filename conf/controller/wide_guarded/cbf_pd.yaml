# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1675, trial 4 1.1820, trial 11 dropped, the incumbent dropped, the default dropped.
# This is trial 4.
defaults:
- /controller/cbf_pd@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
speed: 1.2169258029338497
gain: 1.807070204777257
preview: 0.635322250791559
filters:
  cbf:
    k1: 0.840328482242759
    k2: 3.082569380360103
    margin: 0.5627839836694439
  guard:
    movers: false
