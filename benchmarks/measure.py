"""What every benchmark shares: options, memory, tables, and the record of the machine."""

import argparse
import importlib.metadata
import json
import platform
import resource
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np
from jax.sharding import Mesh

from dynrb_jax.core.threads import count_cores

from . import haste

matplotlib.use("Agg")

_PACKAGES = ("dynrb-jax", "jax", "jaxlib", "equinox", "diffrax", "numpy")


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda", "rocm", "tpu"))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "out")
    return parser


def start(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the options, and set JAX up for them."""
    options = parser.parse_args()
    configure(options.device)
    if options.quick:
        haste.trim_overheads()
        haste.compile_quickly()
    else:
        # Or a first call would not compile.
        jax.config.update("jax_enable_compilation_cache", False)
    try:
        jax.devices(options.device)
    except (RuntimeError, AssertionError):
        sys.exit(
            f"JAX finds no {options.device} device here. For an NVIDIA GPU, install the `cuda` "
            "extra; or use --device cpu."
        )
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def configure(device: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", ",".join(dict.fromkeys([device, "cpu"])))
    jax.config.update("jax_num_cpu_devices", count_cores())


def all_cores() -> Mesh:
    """A device for each core, since XLA alone keeps small operations on one; or else one GPU."""
    devices = jax.devices()
    return Mesh(np.array(devices if devices[0].platform == "cpu" else devices[:1]), "samples")


def array_megabytes(jitted: Any, *args: Any) -> float:
    """What XLA allots for results and intermediate values."""
    memory = jitted.lower(*args).compile().memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6 if memory else np.nan


def peak_megabytes() -> float:
    """The device's peak memory so far; on a CPU, that of the whole process."""
    stats = jax.devices()[0].memory_stats()
    if stats:
        return stats["peak_bytes_in_use"] / 1e6
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, `getrusage` would count the parent's memory from before the fork.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def environment() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in _PACKAGES},
        "processor": names[0] if names else platform.processor(),
        "cores": count_cores(),
        "device": jax.devices()[0].device_kind,
        "device_peak_megabytes": round(peak_megabytes()),
    }


def write(options: argparse.Namespace, name: str, results: Any) -> None:
    record = {"environment": environment(), "quick": options.quick, "results": results}
    (options.out / f"{name}.json").write_text(json.dumps(record, indent=1, default=float) + "\n")


def print_table(rows: Sequence[dict[str, Any]]) -> None:
    """Print rows that share their keys as a Markdown table."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
        return "" if value is None else str(value)

    header = [key.replace("_", " ") for key in rows[0]]
    for line in (header, ["---"] * len(header), *(map(cell, row.values()) for row in rows)):
        print("| " + " | ".join(line) + " |")
    print(flush=True)
