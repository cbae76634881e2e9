"""What the quadrotor plants share: the models that they take, and the autopilot above the attitude loop."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.compiling import compiled
from ...core.errors import InputError
from ..models import MODELS, Model, PointMass
from . import airframe
from .airframe import GRAVITY, POSITION, VELOCITY, Vector
from .base import Plant, PlantTask, Response

_TICK = 0.01  # s, the longest that the on-board loops wait
_LONGEST_STEP = 10.0  # s
_HEIGHT_GAIN, _CLIMB_GAIN = 16.0, 8.0  # critically damped, at 4 rad/s
_BRAKING_TIME = 0.1  # s, in which a speed above the limit is to be lost
_LEAST_LIFT = GRAVITY / 4  # m/s²; with less thrust there is too little torque to steer
_MOST_THRUST = 0.9 * GRAVITY * (airframe.TOP_ROTOR_SPEED / airframe.HOVER_ROTOR_SPEED) ** 2  # the rest steers
_STEEPEST = math.tan(math.radians(60))
# Near hover, on each axis: the seconds by which acceleration trails its command, and the drag in 1/s.
_LAG = (*[airframe.RATE_GAIN / airframe.ANGLE_GAIN] * 2, airframe.MOTOR_LAG)
_DRAG = tuple(
    4 * airframe.HOVER_ROTOR_SPEED * drag / airframe.MASS
    for drag in (airframe.SIDE_DRAG, airframe.SIDE_DRAG, airframe.AXIAL_DRAG)
)


@dataclass(kw_only=True)
class Quadrotor(Plant):
    """A Crazyflie that takes a point mass's acceleration as its command. It starts level, with its rotors at hover."""

    def check(self, model: Model) -> None:
        require_point_mass(type(self).__name__.lower(), model)

    def reset(self, task: PlantTask) -> None:
        super().reset(task)
        #: The ticks of the on-board loops in a step.
        self.ticks = ticks_in(task.dt)
        #: [E, N, 17], as `airframe` lays them out. In a planar scene z is the height above the plane.
        self.bodies = airframe.hovering(tuple(task.start.shape[:2]))
        #: [E, N, 3], the autopilot's estimate of the velocity that is commanded and still to come, m/s
        self.pending = np.zeros((*self.bodies.shape[:2], 3))


def require_point_mass(plant: str, model: Model) -> None:
    """Refuse a model whose controls are not accelerations."""
    if not isinstance(model, PointMass) or (model.state_size, model.control_size) != (2 * model.dim, model.dim):
        name = next((name for name, kind in MODELS.items() if kind is type(model)), type(model).__name__)
        raise InputError(
            f"plant: {plant} takes accelerations, so it needs the model point_mass or point_mass_3d, not {name}"
        )


def check_response(plant: Plant, model: Model) -> None:
    """Refuse what a plant states, unless it is a `Response` for a point mass, or nothing."""
    name = type(plant).__name__
    try:
        response = plant.stated_response(model)
    except InputError as error:
        raise InputError(f"plant: {name}.stated_response: {error}") from None
    if not isinstance(response, Response | None):
        raise InputError(f"plant: {name}.stated_response must return a Response or None, got {type(response).__name__}")
    if response:
        require_point_mass(f"{name}, which states a response,", model)


def ticks_in(dt: float) -> int:
    """How often the on-board loops run in a step of so many seconds."""
    if dt > _LONGEST_STEP:
        raise InputError(f"dt: a quadrotor takes a command at least every {_LONGEST_STEP:g} s, got {dt:g}")
    return max(1, math.ceil(dt / _TICK - 1e-9))


@compiled(inline="always")
def place(body: np.ndarray, state: np.ndarray) -> None:
    """Give a body [17] the position and velocity of a point mass's state [2D]."""
    dim = len(state) // 2
    for a in range(dim):
        body[POSITION + a], body[VELOCITY + a] = state[a], state[dim + a]


@compiled(inline="always")
def read(body: np.ndarray, state: np.ndarray) -> None:
    """The reverse of `place`."""
    dim = len(state) // 2
    for a in range(dim):
        state[a], state[dim + a] = body[POSITION + a], body[VELOCITY + a]


@compiled(inline="always")
def spatial(vector: np.ndarray) -> Vector:
    """A vector [D] in three dimensions."""
    return vector[0], vector[1], vector[2] if len(vector) > 2 else 0.0


@compiled(error_model="numpy")
def autopilot(body: np.ndarray, pending: np.ndarray, command: np.ndarray, speed_limit: float, dt: float) -> Vector:
    """The thrust (m/s²) to ask of the attitude loop for the next `dt` seconds, given an acceleration `command` [D].

    It takes from the command what would carry the body over `speed_limit`, holds the height if D is 2, and keeps the
    thrust within what the motors can give, lift first. `pending` [3] is updated.
    """
    dim = len(command)
    x, y, z = spatial(command)
    ahead = _ahead(body, pending, x, 0), _ahead(body, pending, y, 1), _ahead(body, pending, z, 2) if dim > 2 else 0.0
    speed = math.hypot(math.hypot(ahead[0], ahead[1]), ahead[2])
    if speed > speed_limit:
        braking = (1 - speed_limit / speed) / _BRAKING_TIME
        x, y, z = x - braking * ahead[0], y - braking * ahead[1], z - braking * ahead[2]
    if dim == 2:
        z = -_HEIGHT_GAIN * body[POSITION + 2] - _CLIMB_GAIN * body[VELOCITY + 2]
    x, y, lift = within_thrust(x, y, z, _MOST_THRUST)
    for a, asked in enumerate((x, y, lift - GRAVITY)):
        pending[a] += dt * (asked - pending[a] / _LAG[a])
    return x, y, lift


@compiled(error_model="numpy")
def within_thrust(x: float, y: float, z: float, thrust: float) -> Vector:
    """The thrust for an acceleration, in m/s², within the most `thrust` and the steepest tilt. Lift comes first."""
    lift = min(max(z + GRAVITY, _LEAST_LIFT), thrust)
    sideways, most = math.hypot(x, y), min(_STEEPEST * lift, math.sqrt(max(thrust**2 - lift**2, 0.0)))
    return (x * (most / sideways), y * (most / sideways), lift) if sideways > most else (x, y, lift)


def on_all_axes(thrust: float, dim: int) -> float:
    """The largest acceleration, either way along each of `dim` axes at once, that `within_thrust` leaves as it is."""
    if dim == 2:
        return min(math.sqrt(thrust**2 - GRAVITY**2), _STEEPEST * GRAVITY) / math.sqrt(2)
    return min((math.sqrt(3 * thrust**2 - 2 * GRAVITY**2) - GRAVITY) / 3, GRAVITY / (1 + math.sqrt(2) / _STEEPEST))


@compiled(inline="always")
def _ahead(body: np.ndarray, pending: np.ndarray, acceleration: float, axis: int) -> float:
    """The velocity along an axis, in still air, once past commands and `_BRAKING_TIME` of this one have acted."""
    coasting = body[VELOCITY + axis] * (1 - _DRAG[axis] * (_LAG[axis] + _BRAKING_TIME))
    return coasting + pending[axis] + _BRAKING_TIME * acceleration
