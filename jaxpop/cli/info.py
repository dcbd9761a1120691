"""`jaxpop info`."""

import json
import math
import platform
from importlib.metadata import PackageNotFoundError, version
from typing import TypedDict

from jaxpop.batch.running import devices
from jaxpop.cli.request import AsJson
from jaxpop.cli.text import sections, table
from jaxpop.numerics import kernel_cache, threads
from jaxpop.numerics.devices import find_devices


class _Device(TypedDict):
    platform: str
    kind: str
    free_memory: float | None


class _Machine(TypedDict):
    devices: list[_Device]
    cores: int
    memory: float | None
    precision: str
    compilation_cache: str | None
    versions: dict[str, str | None]


def info(as_json: AsJson = False) -> None:
    """Show the devices, the memory and the versions that were found."""
    memory = devices.host_memory()
    found: _Machine = {
        "devices": [
            {"platform": device.platform, "kind": device.device_kind, "free_memory": devices.free_memory(device)}
            for device in find_devices()
        ],
        "cores": threads.cores(),
        "memory": memory if math.isfinite(memory) else None,
        "precision": devices.as_precision(None),
        "compilation_cache": str(folder) if (folder := kernel_cache.folder()) else None,
        "versions": {name: _version(name) for name in ("jaxpop", "jax", "jaxlib", "xarray", "zarr", "distributed")}
        | {"python": platform.python_version()},
    }
    print(json.dumps(found) if as_json else _text(found))


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _text(found: _Machine) -> str:
    hardware = [
        [f"device {number}", each["kind"] + (f", {free / 1e9:.1f} GB free" if (free := each["free_memory"]) else "")]
        for number, each in enumerate(found["devices"])
    ]
    hardware += [
        ["cores", str(found["cores"])],
        ["memory", f"{found['memory'] / 1e9:.1f} GB" if found["memory"] else "unknown"],
        ["precision", found["precision"]],
        ["compilation cache", found["compilation_cache"] or "off"],
    ]
    versions = [[name, number or "not installed"] for name, number in found["versions"].items()]
    return sections(table(None, hardware), table(None, versions))
