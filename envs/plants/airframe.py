"""The Crazyflie's rigid body, motors and attitude loop, with the figures of RotorPy 3.0. Units are SI, and z is up.

A body is a row of 17: position, velocity, attitude as a quaternion (x, y, z, w), body rates, and four rotor speeds.
"""

import math

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import dot

POSITION, VELOCITY, ATTITUDE, RATES, ROTORS, BODY_SIZE = 0, 3, 6, 10, 13, 17

GRAVITY = 9.81
MASS = 0.03
TILT_INERTIA, YAW_INERTIA = 14.3e-6, 28.9e-6
ARM = 0.043
THRUST, TORQUE = 2.3e-8, 7.8e-10  # of a rotor, for each (rad/s)²
SIDE_DRAG, AXIAL_DRAG = 1.02506e-6, 7.553e-7  # of a rotor, for each rad/s and m/s of air speed
MOTOR_LAG = 0.072
TOP_ROTOR_SPEED = 2500.0
HOVER_ROTOR_SPEED = math.sqrt(MASS * GRAVITY / (4 * THRUST))
ANGLE_GAIN, RATE_GAIN = 310.0, 57.0

_OFFSET = ARM / math.sqrt(2)  # of each rotor of the X, along both body axes
_FRONT, _LEFT, _SPIN = (1.0, 1.0, -1.0, -1.0), (1.0, -1.0, -1.0, 1.0), (1.0, -1.0, 1.0, -1.0)

Vector = tuple[float, float, float]


def hovering(shape: tuple[int, ...]) -> np.ndarray:
    """Bodies [..., 17] that hover level at the origin."""
    bodies = np.zeros((*shape, BODY_SIZE))
    bodies[..., ATTITUDE + 3], bodies[..., ROTORS:] = 1.0, HOVER_ROTOR_SPEED
    return bodies


@compiled(error_model="numpy")
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled(error_model="numpy")
def _unit(a: Vector) -> Vector:
    scale = 1 / math.sqrt(dot(a, a))
    return a[0] * scale, a[1] * scale, a[2] * scale


@compiled(error_model="numpy")
def _axes(x: float, y: float, z: float, w: float) -> tuple[Vector, Vector, Vector]:
    """The forward, left and up axes of a quaternion, in the world."""
    s = 2 / (x * x + y * y + z * z + w * w)
    return (
        (1 - s * (y * y + z * z), s * (x * y + z * w), s * (x * z - y * w)),
        (s * (x * y - z * w), 1 - s * (x * x + z * z), s * (y * z + x * w)),
        (s * (x * z + y * w), s * (y * z - x * w), 1 - s * (x * x + y * y)),
    )


@compiled(error_model="numpy")
def _gyroscopic(p: float, q: float, r: float) -> Vector:
    """ω × Jω, N m."""
    return _cross((p, q, r), (TILT_INERTIA * p, TILT_INERTIA * q, YAW_INERTIA * r))


@compiled(inline="always")
def _attitude_loop(body: np.ndarray, thrust: Vector, rotors: np.ndarray) -> None:
    """Set the rotor speeds [4] that turn a body toward an upward `thrust` (m/s²), facing +x: PD control on SO(3)."""
    forward, left, up = _axes(body[ATTITUDE], body[ATTITUDE + 1], body[ATTITUDE + 2], body[ATTITUDE + 3])
    to_up = _unit(thrust)
    to_left = _unit(_cross(to_up, (1.0, 0.0, 0.0)))
    to_forward = _cross(to_left, to_up)
    p, q, r = body[RATES], body[RATES + 1], body[RATES + 2]
    coupling = _gyroscopic(p, q, r)
    roll = coupling[0] - TILT_INERTIA * (ANGLE_GAIN * (dot(to_up, left) - dot(to_left, up)) / 2 + RATE_GAIN * p)
    pitch = coupling[1] - TILT_INERTIA * (ANGLE_GAIN * (dot(to_forward, up) - dot(to_up, forward)) / 2 + RATE_GAIN * q)
    yaw = coupling[2] - YAW_INERTIA * (ANGLE_GAIN * (dot(to_left, forward) - dot(to_forward, left)) / 2 + RATE_GAIN * r)
    for k in range(4):
        force = (
            MASS * dot(thrust, up) + (_LEFT[k] * roll - _FRONT[k] * pitch) / _OFFSET + _SPIN[k] * yaw * THRUST / TORQUE
        )
        rotors[k] = min(math.sqrt(max(force, 0.0) / (4 * THRUST)), TOP_ROTOR_SPEED)


@compiled(inline="always")
def _derivative(body: np.ndarray, rotors: np.ndarray, wind: Vector, downwash: float, rate: np.ndarray) -> None:
    """Newton–Euler: set `rate` [17] to the derivative of `body`."""
    x, y, z, w = body[ATTITUDE], body[ATTITUDE + 1], body[ATTITUDE + 2], body[ATTITUDE + 3]
    p, q, r = body[RATES], body[RATES + 1], body[RATES + 2]
    forward, left, up = _axes(x, y, z, w)
    air = body[VELOCITY] - wind[0], body[VELOCITY + 1] - wind[1], body[VELOCITY + 2] - wind[2]
    fx = fy = fz = roll = pitch = yaw = 0.0
    for k in range(4):
        speed, hub = body[ROTORS + k], (_FRONT[k] * _OFFSET, _LEFT[k] * _OFFSET, 0.0)
        swing = _cross((p, q, r), hub)
        force = (
            -SIDE_DRAG * speed * (dot(air, forward) + swing[0]),
            -SIDE_DRAG * speed * (dot(air, left) + swing[1]),
            THRUST * speed**2 - AXIAL_DRAG * speed * (dot(air, up) + swing[2]),
        )
        moment = _cross(hub, force)
        fx, fy, fz = fx + force[0], fy + force[1], fz + force[2]
        roll, pitch, yaw = roll + moment[0], pitch + moment[1], yaw + moment[2] + _SPIN[k] * TORQUE * speed**2
        rate[ROTORS + k] = (rotors[k] - speed) / MOTOR_LAG
    turn, coupling = _cross((x, y, z), (p, q, r)), _gyroscopic(p, q, r)
    for a in range(3):
        rate[POSITION + a] = body[VELOCITY + a]
        rate[VELOCITY + a] = (forward[a] * fx + left[a] * fy + up[a] * fz) / MASS
        rate[ATTITUDE + a] = (w * body[RATES + a] + turn[a]) / 2
    rate[VELOCITY + 2] -= GRAVITY + downwash / MASS
    rate[ATTITUDE + 3] = -dot((x, y, z), (p, q, r)) / 2
    rate[RATES] = (roll - coupling[0]) / TILT_INERTIA
    rate[RATES + 1] = (pitch - coupling[1]) / TILT_INERTIA
    rate[RATES + 2] = (yaw - coupling[2]) / YAW_INERTIA


@compiled(error_model="numpy")
def advance(body: np.ndarray, thrust: Vector, wind: Vector, downwash: float, dt: float, scratch: np.ndarray) -> None:
    """One tick of the attitude loop and `dt` seconds of flight by fourth-order Runge–Kutta, in place.

    `thrust` is asked for, in m/s². `downwash` pushes down, in N. `scratch` is [4, 17].
    """
    rotors, rate, probe, after = scratch[0], scratch[1], scratch[2], scratch[3]
    _attitude_loop(body, thrust, rotors)
    for m in range(BODY_SIZE):
        probe[m] = after[m] = body[m]
    for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        _derivative(probe, rotors, wind, downwash, rate)
        for m in range(BODY_SIZE):
            after[m] += weight * dt * rate[m]
            probe[m] = body[m] + ahead * dt * rate[m]
    length = math.sqrt(
        after[ATTITUDE] ** 2 + after[ATTITUDE + 1] ** 2 + after[ATTITUDE + 2] ** 2 + after[ATTITUDE + 3] ** 2
    )
    for m in range(BODY_SIZE):
        body[m] = after[m] / length if ATTITUDE <= m < RATES else after[m]
