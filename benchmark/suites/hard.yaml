# Any change to these scenes, their noise or their judging needs a new version, and `make leaderboard`.
version: 1
seed: 0
episodes: 50
most_episodes: 200
scenes: [gusty, laggy, crowd, maze, flight]
trials: {open: 36}
trial_episodes: 3
