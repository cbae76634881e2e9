"""Ways to the goal: distance fields, and giving way."""

PART = "the guides and the path planner"
