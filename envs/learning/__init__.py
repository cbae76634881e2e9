"""The simulator for reinforcement learning, through PettingZoo and TorchRL. See docs/learning.md."""

PART = "the observations for learning"
