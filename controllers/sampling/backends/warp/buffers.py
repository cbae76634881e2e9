"""Memory on the device that lasts from step to step. It only grows, and gives the same tensors for the same sizes."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Scratch:
    """Room for one float32 tensor at a time."""

    def __init__(self, device: torch.device) -> None:
        self._memory = self._tensor = torch.empty(0, dtype=torch.float32, device=device)

    def __reduce__(self) -> tuple:
        return Scratch, (self._memory.device,)

    def shaped(self, *shape: int) -> Tensor:
        """A tensor of this shape, with any values."""
        if shape != self._tensor.shape:
            if (size := math.prod(shape)) > len(self._memory):
                self._memory = self._memory.new_empty(size)
            self._tensor = self._memory[:size].view(shape)
        return self._tensor


class Staging:
    """Carries arrays to the device in one transfer, by way of a buffer on each side."""

    def __init__(self, device: torch.device) -> None:
        self._host = torch.empty(0, dtype=torch.uint8)
        self._device = self._host.to(device)
        self._layout: list[tuple[tuple[int, ...], np.dtype]] = []
        self._arrays: list[np.ndarray] = []  # views of the host's buffer
        self._tensors: list[Tensor] = []  # the same views of the device's

    def __reduce__(self) -> tuple:
        """A copy of a view would be no view."""
        return Staging, (self._device.device,)

    def upload(self, arrays: Sequence[np.ndarray]) -> list[Tensor]:
        """The arrays as tensors on the device, until the next call."""
        if (layout := [(array.shape, array.dtype) for array in arrays]) != self._layout:
            self._lay_out(arrays)
            self._layout = layout
        for place, array in zip(self._arrays, arrays, strict=True):
            place[...] = array
        self._device.copy_(self._host)  # it blocks, so the host's buffer is free again
        return self._tensors

    def _lay_out(self, arrays: Sequence[np.ndarray]) -> None:
        *starts, end = itertools.accumulate((-(-array.nbytes // 8) * 8 for array in arrays), initial=0)
        if end > len(self._host):
            self._host, self._device = self._host.new_empty(end), self._device.new_empty(end)
        host, dtypes = self._host.numpy(), {array.dtype for array in arrays}
        typed = {dtype: self._device.view(getattr(torch, dtype.name)) for dtype in dtypes}
        self._arrays, self._tensors = [], []
        for array, start in zip(arrays, starts, strict=True):
            place = np.ndarray(array.shape, array.dtype, host, start)
            strides = [stride // place.itemsize for stride in place.strides]
            self._arrays.append(place)
            self._tensors.append(typed[array.dtype].as_strided(array.shape, strides, start // place.itemsize))
