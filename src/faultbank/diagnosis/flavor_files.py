"""The files that make a model folder an MLflow model, written without importing MLflow."""

import json
import platform

_OUTPUTS = {"alarm": "long", "score": "double", "fault": "string", "probability": "double"}
_PARAMETERS = [
    {"name": "per_fault", "type": "boolean", "default": False, "shape": None},
    {"name": "expected", "type": "boolean", "default": False, "shape": None},
]
# A path that does not exist: an installer stops at it, and its message says what to do.
_REQUIREMENTS = """\
# On the public index the name faultbank is not this package's, so it is never asked for there.
./install-faultbank-yourself-and-pass--env-manager-local
"""


def flavor_files(fingerprint: str, estimator: str) -> dict[str, str]:
    """JSON throughout, which YAML readers accept.

    The signature leaves the inputs to faultbank's reader. Under a typed one MLflow would refuse
    frames of whole numbers, historians' markers and names in another letter case.
    """
    outputs = [{"name": name, "type": kind, "required": True} for name, kind in _OUTPUTS.items()]
    chosen = {"name": "estimator", "type": "string", "default": estimator, "shape": None}
    python = platform.python_version()
    description = {
        "flavors": {
            "python_function": {
                "loader_module": "faultbank.serving.flavor",
                "python_version": python,
                "env": {"virtualenv": "python_env.yaml"},
            }
        },
        "model_uuid": fingerprint,
        "signature": {
            "inputs": None,
            "outputs": json.dumps(outputs),
            "params": json.dumps([chosen, *_PARAMETERS]),
        },
    }
    environment = {
        "python": python,
        "build_dependencies": ["pip"],
        "dependencies": ["-r requirements.txt"],
    }
    return {
        "MLmodel": json.dumps(description, indent=1),
        "python_env.yaml": json.dumps(environment, indent=1),
        "requirements.txt": _REQUIREMENTS,
    }
