"""The files that make a model folder an MLflow model, written without importing MLflow."""

import json
import platform
from importlib import metadata

from faultbank.logs.log import Layout


def flavor_files(layout: Layout, fingerprint: str) -> dict[str, str]:
    """JSON throughout, which YAML readers accept and which quotes any signal name safely."""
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
    }
    environment = {
        "python": python,
        "build_dependencies": ["pip"],
        "dependencies": ["-r requirements.txt"],
    }
    return {
        "MLmodel": json.dumps(description, indent=1),
        "python_env.yaml": json.dumps(environment, indent=1),
        "requirements.txt": f"faultbank>={metadata.version('faultbank')}\n",
    }
