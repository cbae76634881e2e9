# Any change to these scenes, their noise or their judging needs a new version, and `make leaderboard`.
version: 1
seed: 0
episodes: 100
scenes: [paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm]
trials: {open: 36}
trial_episodes: 4
