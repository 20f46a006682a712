"""A user's estimator as an ONNX graph: data that holds no code, and needs no library of its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array

_ONLY_FATAL = 4  # of the runtime's log levels; its errors are raised too


@dataclass(frozen=True)
class OnnxGraph:
    content: Array  # bytes

    @classmethod
    def of(cls, content: bytes) -> "OnnxGraph":
        return cls(np.frombuffer(content, np.uint8))

    def __call__(self, rows: Array) -> Array:
        """(rows, inputs) -> (rows, ·): its last output, which is a classifier's chances."""
        if not len(rows):
            return self(np.zeros((1, rows.shape[1])))[:0]
        [name] = (own.name for own in self._session.get_inputs())
        *_, out = self._session.run(None, {name: rows.astype(np.float32)})
        return np.asarray(out, float).reshape(len(rows), -1)

    def __reduce__(self) -> tuple[Any, ...]:
        return OnnxGraph, (self.content,)

    @cached_property
    def _session(self) -> Any:
        try:
            import onnxruntime
        except ImportError as error:
            raise InputError("An estimator of your own needs onnxruntime. Install it.") from error
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, _ONLY_FATAL
        return onnxruntime.InferenceSession(
            self.content.tobytes(), options, ["CPUExecutionProvider"]
        )
