"""Scenes from files: our scenario YAML, BARN worlds, db-CBS and Dynobench problems, Moving AI and ROS maps."""

from .file import File

__all__ = ["File"]

PART = "the map readers"
