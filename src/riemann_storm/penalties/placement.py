"""A penalty's own tensors, such as weights and bounds, beside the parameters that it acts on."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

# For each CPU tensor that is alive: its values when it was last sent, and the copies of those.
_SENT = WeakTensorKeyDictionary()


def placed(value: Tensor | float, like: Tensor) -> Any:
    """A number as it is, or a tensor with the dtype and device of ``like``, not to be written.

    An upload makes the host wait for the device, so a CPU tensor is sent only when it has changed.
    Its values are compared, because torch does not record an edit through ``.data`` or NumPy.
    """
    if not isinstance(value, Tensor):
        return value
    if like.is_cpu or not value.is_cpu:
        return value.to(like)
    with torch.inference_mode(False):  # Autograd must be able to save a copy that is kept.
        if value not in _SENT or not value.equal(_SENT[value][0]):
            _SENT[value] = value.clone(), {}
        copies, place = _SENT[value][1], (like.device, like.dtype)
        if place not in copies:
            copies[place] = value.to(like)
    return copies[place]
