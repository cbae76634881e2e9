# Any change to these scenes, their noise or their judging needs a new version, and `make leaderboard`.
version: 1
seed: 0
episodes: 40
scenes: [known_map, unknown_map, crazyflie]  # of cases.py
trials: {open: 36, guarded: 18}
trial_episodes: 8
