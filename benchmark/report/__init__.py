"""Tables, figures, animations and the HTML page, all made from stored results."""

from typing import TYPE_CHECKING

from ...core.imports import exports
from .command import main, terminal_table, write_report

if TYPE_CHECKING:
    from .animation import write_gif
    from .scene import draw_scene
    from .trajectories import save_trajectories

__all__ = ["draw_scene", "main", "save_trajectories", "terminal_table", "write_gif", "write_report"]
__getattr__ = exports(__name__, __all__, ["scene", "trajectories", "animation"])  # they load matplotlib
